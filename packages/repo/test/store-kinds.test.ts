import { mkdirSync, readdirSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CachedDatastore, NamespaceDatastore } from '@stowage/datastore-core'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { describe, expect, it, vi } from 'vitest'
import { putAll } from '../../../testing/dags.js'
import { all, block, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { Backends } from '../src/stores/backends.js'
import { WriteGate } from '../src/stores/write-gate.js'
import { fileOf, flatfs, initialised, mountSpec, opened, repoAt } from './repos.js'

const gate = (store) => new WriteGate(store, (_writes, options, begin) => begin(options))

describe.each(['rocksds', 'constructor', '__proto__'])('a store of type %s', (type) => {
  it('is refused by every call, and its folder is left as it is', async () => {
    const repo = await initialised()
    const folder = join(repo.path, 'other')
    mkdirSync(folder)
    writeFileSync(join(folder, 'CURRENT'), 'MANIFEST-000001\n')
    const leaf = { type, path: 'other' }
    await repo.config.set('Datastore.Spec', mountSpec(flatfs(), leaf))
    await repo.spec.set({ type: 'mount', mounts: mountSpec(flatfs(), leaf).mounts.toReversed() })
    for (const call of [
      () => repo.open(),
      () => repoAt(repo.path, { readOnly: true }).open(),
      () => repo.salvage(),
      () => repo.convert({ datastore: 'levelds' }),
      () => repo.copyTo(repoAt(join(tempFolder(), 'copy'))),
      // Past the checks of the spec too.
      () => new Backends(repo.path, {}, { readOnly: false, sync: true }).data(new Map([['/', leaf]])),
    ])
      await expect(call()).rejects.toMatchObject({ code: 'ERR_UNSUPPORTED_DATASTORE' })
    expect(readdirSync(folder)).toEqual(['CURRENT'])
  })

  it('is no target of a conversion', async () => {
    const repo = await initialised()
    await expect(repo.convert({ blocks: type })).rejects.toThrow(
      /can go to flatfs, levelds, pack or a Datastore/,
    )
  })
})

describe.each([
  ['a cache', (store) => new CachedDatastore(store)],
  ['a namespace at the root', (store) => new NamespaceDatastore(store, key('/'))],
  ['a gate', gate],
])('a flatfs behind %s', (_, wrap) => {
  const blocks = Array.from({ length: 6 }, (_, n) => block(new Uint8Array(100_000).fill(n)))
  const backends = { blocks: (path) => wrap(new FlatfsDatastore(path)) }

  it('is counted without a listing', async () => {
    const store = new FlatfsDatastore(tempFolder())
    const repo = await opened({}, { storageBackends: { blocks: wrap(store) } })
    await putAll(repo, blocks)
    const list = vi.spyOn(store, '_iterate')
    expect(await repo.stat()).toMatchObject({
      numObjects: 6,
      repoSize: (await store.diskUsage()) + (await repo.datastore.diskUsage()),
    })
    expect(list).not.toHaveBeenCalled()
  })

  it('loses its oldest blocks first', async () => {
    const repo = await opened({}, { storageBackends: backends })
    await putAll(repo, blocks)
    for (const [at, { cid }] of blocks.entries()) utimesSync(fileOf(repo, cid), at + 1, at + 1)
    const targetSize = (await repo.stat()).repoSize - 350_000
    expect(await all(repo.gc({ targetSize }))).toEqual(blocks.slice(0, 4).map(({ cid }) => ({ cid })))
  })

  it('stays within a quota although each small block makes a folder', async () => {
    const maxBytes = 200_000
    const repo = await opened({}, { storageBackends: backends, quota: { maxBytes } })
    const small = Array.from({ length: 300 }, (_, n) => block(`block ${n}`))
    await Promise.allSettled(small.map(({ cid, bytes }) => repo.blocks.put(cid, bytes)))
    expect((await repo.stat()).repoSize).toBeLessThanOrEqual(maxBytes)
  })

  it('takes a block that it has when the quota is passed', async () => {
    const first = await opened({}, { storageBackends: backends })
    await putAll(first, blocks)
    await first.close()
    const repo = repoAt(first.path, { storageBackends: backends, quota: { maxBytes: 1000 } })
    await repo.open()
    await repo.blocks.put(blocks[0].cid, blocks[0].bytes)
    await expect(putAll(repo, [block('new')])).rejects.toMatchObject({ code: 'ERR_QUOTA_EXCEEDED' })
  })
})

it.each([
  ['flatfs', true, (path) => new FlatfsDatastore(path)],
  ['flatfs behind a gate', true, (path) => gate(new FlatfsDatastore(path))],
  ['a cache, which keeps values', false, (path) => new CachedDatastore(new FlatfsDatastore(path))],
  ['a LevelDB', false, (path) => new LevelDatastore(path)],
])('whether blocks in %s take shared memory is %s', async (_, expected, blocks) => {
  expect((await opened({}, { storageBackends: { blocks } })).blocks.takesSharedMemory).toBe(expected)
})

it.each(['pebbleds', 'badgerds'])('makes no store of type %s', async (type) => {
  await expect((await initialised()).convert({ blocks: type })).rejects.toThrow(
    /can go to flatfs, levelds, pack or a Datastore/,
  )
  const repo = repoAt(join(tempFolder(), 'new'))
  await expect(repo.init({ Datastore: { Spec: { type, path: type } } })).rejects.toMatchObject({
    code: 'ERR_UNSUPPORTED_DATASTORE',
  })
  expect(await repo.exists()).toBe(false)
})
