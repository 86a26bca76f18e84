import { createHash } from 'node:crypto'
import { readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { keyOf } from '@stowage/dag/internal'
import { encode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { describe, expect, it } from 'vitest'
import { collected, folder, hashesOf, leaves, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, key, systemError, text } from '../../../testing/data.js'
import { fileOf, opened, watched } from './repos.js'

const DAMAGED = { name: 'DamagedBlockError', code: 'ERR_DAMAGED_BLOCK' }
const abc = block('abc')
const asRaw = (cid) => CID.createV1(0x55, cid.multihash)

const sha384 = { code: 0x20, digest: (data) => ({ digest: createHash('sha384').update(data).digest() }) }
const unusual = { cid: CID.createV1(0x55, create(0x20, sha384.digest(abc.bytes).digest)), bytes: abc.bytes }

describe('an altered block', () => {
  async function altered(config) {
    const repo = await opened(config)
    await putAll(repo, [abc, block('sound')])
    writeFileSync(fileOf(repo, abc.cid), 'xyz')
    return repo
  }

  it('is served by default, and named by verify', async () => {
    const repo = await altered()
    expect(text(await repo.blocks.get(abc.cid))).toBe('xyz')
    expect(await all(repo.verify())).toEqual([
      { cid: abc.cid, problem: 'damaged', pins: [], setAside: false },
    ])
  })

  it('is refused with HashOnRead, after the sound ones before it, until it is put again', async () => {
    const repo = await altered({ Datastore: { HashOnRead: true } })
    await expect(repo.blocks.get(abc.cid)).rejects.toMatchObject(DAMAGED)
    const many = repo.blocks.getMany([block('sound').cid, abc.cid])[Symbol.asyncIterator]()
    expect((await many.next()).value).toEqual(block('sound'))
    await expect(many.next()).rejects.toThrow(`Block ${abc.cid} in repo`)
    await putAll(repo, [abc])
    expect(await repo.blocks.get(abc.cid)).toEqual(abc.bytes)
  })
})

it("never serves an empty file under a block's name, and a put repairs it", async () => {
  const repo = await opened()
  const nothing = block('')
  await putAll(repo, [abc, nothing])
  truncateSync(fileOf(repo, abc.cid))
  expect(await repo.blocks.has(abc.cid)).toBe(false)
  for (const read of [
    (cid) => repo.blocks.get(cid),
    (cid) => repo.blocks.getSize(cid),
    (cid) => all(repo.blocks.getMany([cid])),
  ]) {
    await expect(read(abc.cid)).rejects.toMatchObject(DAMAGED)
    await read(nothing.cid)
  }
  expect(await repo.blocks.has(nothing.cid)).toBe(true)
  await repo.blocks.put(abc.cid, abc.bytes)
  await expect(repo.blocks.put(abc.cid, nothing.bytes)).rejects.toMatchObject(DAMAGED)
  expect(await repo.blocks.get(abc.cid)).toEqual(abc.bytes)
})

it('checks puts against their CIDs when asked', async () => {
  const { repo } = await watched()
  const wrong = { cid: abc.cid, bytes: bytes('xyz') }
  const short = { ...abc, cid: CID.createV1(0x55, create(0x12, abc.cid.multihash.digest.slice(0, 20))) }
  await expect(repo.blocks.put(wrong.cid, wrong.bytes, { verify: true })).rejects.toMatchObject(DAMAGED)
  await expect(putAll(repo, [short, wrong, block('later')], { verify: true })).rejects.toMatchObject(DAMAGED)
  expect(await stored(repo)).toEqual(hashesOf([short]))
})

it('never takes a block with an unknown hash for checked, and takes the function as a plug-in', async () => {
  const { repo } = await watched()
  await expect(putAll(repo, [unusual], { verify: true })).rejects.toThrow(/0x20 is unknown.*option hashers/)
  await putAll(repo, [unusual])
  expect(await all(repo.verify({ setAside: true }))).toMatchObject([
    { problem: 'unchecked', setAside: false },
  ])
  const able = (await watched({ hashers: [sha384] })).repo
  await putAll(able, [unusual], { verify: true })
  expect(await all(able.verify())).toEqual([])
})

it('pins a block with a hash that Kubo refuses only directly, or once the function is given', async () => {
  const [plain, able] = [(await watched()).repo, (await watched({ hashers: [sha384] })).repo]
  for (const repo of [plain, able]) await putAll(repo, [unusual])
  await expect(plain.pins.add(unusual.cid)).rejects.toThrow(/is refused.*0x20 is unknown.*option hashers/)
  expect(await plain.pins.add(unusual.cid, { recursive: false })).toMatchObject({ type: 'direct' })
  expect(await able.pins.add(unusual.cid)).toMatchObject({ type: 'recursive' })
})

describe('verify', () => {
  it('sets a damaged block aside and names every pin that it breaks, which can then be removed', async () => {
    const repo = await opened()
    const [dag, sound] = [await pinned(repo, tree('a')), await pinned(repo, tree('b'))]
    const outer = await pinned(repo, { ...folder(dag), blocks: [folder(dag)] })
    const half = dag.root.bytes.slice(0, 20)
    writeFileSync(fileOf(repo, dag.cid), half)

    const [found, ...others] = await all(repo.verify({ setAside: true }))
    expect([found, ...others]).toMatchObject([{ cid: asRaw(dag.cid), problem: 'damaged', setAside: true }])
    expect(hashesOf(found.pins)).toEqual(hashesOf([dag, outer]))
    expect(new Uint8Array(readFileSync(join(repo.path, 'damaged', String(found.cid))))).toEqual(half)
    expect(await all(repo.verify())).toMatchObject([{ cid: dag.cid, problem: 'missing' }])

    for (const pin of found.pins) await repo.pins.rm(pin)
    await collected(repo)
    expect(await stored(repo)).toEqual(hashesOf(sound.blocks))
    expect(await all(repo.verify())).toEqual([])
  })

  it('names the pin of a damaged leaf, though a missing block lies between them', async () => {
    const repo = await opened()
    const dag = await pinned(repo, tree('a'))
    rmSync(fileOf(repo, dag.inner.cid))
    writeFileSync(fileOf(repo, dag.files[0].cid), 'xyz')
    expect(await all(repo.verify())).toMatchObject([
      { cid: dag.files[0].cid, problem: 'damaged', pins: [dag.cid] },
      { cid: dag.inner.cid, problem: 'missing', pins: [dag.cid] },
    ])
  })

  it.each(['/local/filesroot', '/locals/filesroot'])('covers the MFS root at %s', async (name) => {
    const repo = await opened()
    const mfs = tree('mfs')
    await putAll(repo, mfs.blocks)
    await repo.datastore.put(key(name), mfs.cid.bytes)
    rmSync(fileOf(repo, mfs.files[0].cid))
    writeFileSync(fileOf(repo, mfs.files[1].cid), 'xyz')
    expect(await all(repo.verify())).toEqual([
      { cid: mfs.files[1].cid, problem: 'damaged', pins: [], mfs: true, setAside: false },
      { cid: mfs.files[0].cid, problem: 'missing', pins: [], mfs: true, setAside: false },
    ])
  })

  it("covers Helia's pins, and the single blocks that it has noted", async () => {
    const repo = await opened()
    const [dag, noted] = [tree('helia'), block('noted')]
    await putAll(repo, dag.blocks)
    await repo.datastore.put(key(`/pin/${dag.cid.toString(base36)}`), encode({ depth: Infinity }))
    await repo.datastore.put(key(`/pinned-block/${base36.encode(noted.cid.multihash.bytes)}`), encode({}))
    writeFileSync(fileOf(repo, dag.files[0].cid), 'xyz')
    rmSync(fileOf(repo, dag.files[1].cid))
    expect(await all(repo.verify())).toMatchObject([
      { cid: dag.files[0].cid, problem: 'damaged', pins: [dag.cid] },
      { cid: dag.files[1].cid, problem: 'missing', pins: [dag.cid] },
      { cid: noted.cid, problem: 'missing', pins: [] },
    ])
  })

  it.each([
    ['unchecked', bytes('\x0a\x12http://127.0.0.1/a\x18\x05')],
    ['missing', bytes('\x0a\x04gone\x18\x05')],
    ['unreadable', Uint8Array.of(1)],
  ])("reports a block as %s that Kubo's filestore does not give", async (problem, reference) => {
    const { repo } = await watched()
    const dag = tree('nocopy')
    const { cid } = dag.blocks.pop()
    await repo.datastore.put(key(`/filestore${keyOf(cid)}`), reference)
    await pinned(repo, dag)
    expect(await all(repo.verify())).toMatchObject([{ cid, problem }])
  })

  it('rejects while the store knows of a failed flush', async () => {
    const { repo, store } = await watched()
    await putAll(repo, [abc])
    store._sync = () => Promise.reject(systemError('EIO'))
    await expect(all(repo.verify())).rejects.toMatchObject({ cause: { code: 'EIO' } })
  })

  it('reports a block that cannot be read, leaves it, and goes on', async () => {
    const { repo, store } = await watched()
    await putAll(repo, [abc, ...leaves(100)])
    store.before = (call, [key]) =>
      call === 'get' && key.equals(keyOf(abc.cid)) && Promise.reject(systemError('EIO'))
    const progress = []
    const found = await all(repo.verify({ setAside: true, onProgress: (step) => progress.push(step) }))
    expect(found).toMatchObject([
      { cid: abc.cid, problem: 'unreadable', setAside: false, cause: { code: 'ERR_GET_FAILED' } },
    ])
    expect(progress.at(-1)).toEqual({ phase: 'blocks', checked: 101 })
  })

  it('yields the first damage long before it has read the rest', async () => {
    const { repo, store } = await watched()
    await putAll(repo, [{ cid: abc.cid, bytes: bytes('xyz') }, ...leaves(20_000)])
    for await (const _ of repo.verify()) break
    expect(store.calls.get).toBeLessThan(10_000)
  })

  it('does not undo a repair that comes while it sets a block aside', async () => {
    const { repo, store } = await watched()
    await repo.blocks.put(abc.cid, bytes('xyz'))
    const get = store._get.bind(store)
    store._get = async (name) => {
      const value = await get(name)
      if (store.calls.get === 2) await putAll(repo, [abc])
      return value
    }
    expect(await all(repo.verify({ setAside: true }))).toMatchObject([{ setAside: false }])
    expect(await repo.blocks.get(abc.cid)).toEqual(abc.bytes)
    expect(text(await repo.get(key(`/damaged/${abc.cid}`)))).toBe('xyz')
  })
})
