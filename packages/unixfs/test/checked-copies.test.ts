import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { sha256 } from 'multiformats/hashes/sha2'
import { describe, expect, it, vi } from 'vitest'
import { folder, leaves, putAll } from '../../../testing/dags.js'
import { bytes } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { joined, opened } from './repos.js'

const [ONE, OTHER] = leaves(2)
const ROOT = folder(ONE)
const damageTo = ({ cid }) => ({ code: 'ERR_DAMAGED_BLOCK', message: expect.stringContaining(String(cid)) })

describe.each([
  ['exportCar', (fs, path, options) => joined(fs.exportCar(path, options))],
  ['writeTo', (fs, path, options) => fs.writeTo(path, join(tempFolder(), 'out'), options)],
])('%s', (_, copy) => {
  it('names a damaged leaf, which cat does not check', async () => {
    const { repo, fs } = await opened()
    await putAll(repo, [ROOT, { cid: ONE.cid, bytes: OTHER.bytes }])
    await expect(copy(fs, ROOT.cid)).rejects.toMatchObject(damageTo(ONE))
    expect(String(await joined(fs.cat(ONE.cid)))).toBe('leaf 1')
  })

  it('follows no path through a damaged directory', async () => {
    const { repo, fs } = await opened()
    await putAll(repo, [OTHER, { cid: ROOT.cid, bytes: folder(OTHER).bytes }])
    await expect(copy(fs, `${ROOT.cid}/000000`)).rejects.toMatchObject(damageTo(ROOT))
  })

  it('copies a block whose hash function is unknown, and tells of it once', async () => {
    const { repo, fs } = await opened()
    const unknown = { cid: CID.createV1(0x55, create(0x300001, new Uint8Array(32))), bytes: bytes('x') }
    const root = folder(unknown, unknown)
    await putAll(repo, [root, unknown])
    const unchecked = []
    await copy(fs, root.cid, { onUnchecked: (cid) => unchecked.push(String(cid)) })
    expect(unchecked).toEqual([String(unknown.cid)])
  })

  it.each([false, true])('hashes each block once (HashOnRead: %s)', async (hashOnRead) => {
    const digest = vi.fn((bytes) => sha256.digest(bytes))
    const { repo, fs } = await opened({ hashers: [{ code: sha256.code, digest }] })
    await putAll(repo, [ROOT, ONE])
    await repo.config.set('Datastore.HashOnRead', hashOnRead)
    await repo.close()
    await repo.open()
    digest.mockClear()
    await copy(fs, ROOT.cid)
    expect(digest).toHaveBeenCalledTimes(2)
  })
})

it("a failed writeTo removes its partial file, but not another writer's that has taken the path", async () => {
  const { repo, fs, craft } = await opened()
  await putAll(repo, [ONE, { cid: OTHER.cid, bytes: ONE.bytes }])
  const links = [ONE, OTHER].map(({ cid }) => ({ name: '', cid, dagSize: 6 }))
  const file = await craft({ kind: 'FILE', links, sizes: [6, 6] })
  const out = tempFolder()
  await expect(fs.writeTo(file, join(out, 'file'))).rejects.toMatchObject(damageTo(OTHER))
  expect(readdirSync(out)).toEqual([])

  writeFileSync(join(out, 'theirs'), 'whole')
  const onProgress = ({ path }) => renameSync(join(out, 'theirs'), path)
  await expect(fs.writeTo(file, join(out, 'file'), { onProgress })).rejects.toMatchObject(damageTo(OTHER))
  expect(readFileSync(join(out, 'file'), 'utf8')).toBe('whole')
})
