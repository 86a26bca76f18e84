import { cpSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { describe, expect, it } from 'vitest'
import { eventually, peerWith } from '../../packages/cluster/test/peers.js'
import { all, key } from '../../testing/data.js'
import { tempFolder } from '../../testing/folders.js'
import { CONTENTS, ODD_KEYS, PIN, partitionsIn } from './contents.js'

const DATA = join(import.meta.dirname, 'data')

async function expectOddKeys(store) {
  const found = await all(store.query({ under: key('/odd') }))
  const listed = (pairs) =>
    pairs.map((pair) => pair.map((bytes) => Buffer.from(bytes).toString('hex')).join()).sort()
  expect(listed(found.map(({ key, value }) => [key.uint8Array(), value]))).toEqual(
    listed(ODD_KEYS.map((key) => [key.uint8Array(), key.uint8Array()])),
  )
  for (const key of ODD_KEYS) expect(await store.get(key)).toEqual(key.uint8Array())
}

describe.each(readdirSync(DATA))('the data that version %s wrote', (version) => {
  function copyOf(name) {
    const copy = tempFolder()
    cpSync(join(DATA, version, name), copy, { recursive: true })
    return copy
  }

  async function opened(Owner, name) {
    const owner = new Owner(copyOf(name))
    await owner.open()
    return owner
  }

  it.each(Object.entries({ FlatfsDatastore, FsDatastore, LevelDatastore, HistoryDatastore }))(
    'is all in a %s',
    async (name, Store) => {
      await using store = await opened(Store, name)
      await expectOddKeys(store)
    },
  )

  it('is all in its partitions', async () => {
    await using store = partitionsIn(copyOf('PartitionedDatastore'))
    await store.open()
    await expectOddKeys(store)
  })

  it('has the branches, versions and pruned past of its history', async () => {
    await using store = await opened(HistoryDatastore, 'HistoryDatastore')
    const [[{ version }], draft] = [
      await all(store.history(ODD_KEYS[0])),
      await all(store.branch('draft').history(ODD_KEYS[0])),
    ]
    expect(draft.map(({ value }) => value)).toEqual([null, CONTENTS.key])
    await expect(store.at({ version: version - 1 }).get(ODD_KEYS[0])).rejects.toMatchObject({
      code: 'ERR_COMPACTED',
    })
  })

  it("has the pins and requests of its cluster, and knows the cluster's pin in the repo", async () => {
    const peer = await peerWith({ data: copyOf('peer') })
    const [pin] = await peer.pins()
    expect(pin).toMatchObject({
      name: PIN.name,
      metadata: { owner: 'tests' },
      expire_at: PIN.expiresAt.toJSON(),
      allocations: [peer.id],
    })
    expect((await peer.service('GET /pins?name=a+request')).json).toMatchObject({ count: 1 })
    await peer.http(`DELETE /pins/${pin.cid}`)
    await eventually(peer.localPins).toEqual([])
  })

  it('has the config, keys and entries of its repo', async () => {
    await using repo = await opened(Repo, 'repo')
    expect(await repo.config.getAll()).toMatchObject(CONTENTS.config)
    expect([await repo.keystore.get('named'), await repo.get(key('/swarm.key'))]).toEqual([
      CONTENTS.key,
      CONTENTS.key,
    ])
    await expectOddKeys(repo.datastore)
    await expectOddKeys(repo.keys)
  })

  it('has the files and pins of its repo, which keep their blocks', async () => {
    await using repo = await opened(Repo, 'repo')
    const fs = unixfs(repo)
    const textOf = async (path) => String(Buffer.concat(await all(fs.cat(path))))
    const [top, direct, ...others] = await all(repo.pins.ls())
    expect([top, direct, others]).toMatchObject([{ type: 'recursive', ...PIN }, { type: 'direct' }, []])
    const [file, accented, link] = CONTENTS.tree
    const { cid, mode, mtime } = await fs.stat(`${top.cid}/a.txt`)
    expect({ mode, mtime, content: await textOf(cid), path: file.path }).toMatchObject(file)
    expect(await textOf(`${top.cid}/inner/é`)).toBe(accented.content)
    expect((await fs.stat(`${top.cid}/link`)).target).toBe(link.target)

    await expect(repo.blocks.delete(cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
    expect(await all(repo.verify())).toEqual([])
    expect((await repo.stat()).numObjects).toBe(10)
    expect(await all(repo.gc())).toHaveLength(1)
    expect(await repo.pins.rm(top.cid, { free: true })).toEqual({ freed: 7 })
    expect(await textOf(direct.cid)).toBe('direct')
  })
})
