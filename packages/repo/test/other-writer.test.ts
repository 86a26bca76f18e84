// A read-only repo beside a writer that acts at the worst moment.
import { keyOf } from '@stowage/dag/internal'
import { MemoryDatastore } from '@stowage/datastore-core'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { collected, folder, hashesOf, pinned, pinsOf, putAll, tree } from '../../../testing/dags.js'
import { all, block, key } from '../../../testing/data.js'
import { inMemory, opened, repoAt, WatchedStore } from './repos.js'

async function pair() {
  const store = new WatchedStore()
  const storageBackends = { ...inMemory().storageBackends, blocks: store, datastore: new MemoryDatastore() }
  const writer = await opened({}, { lock: 'memory', storageBackends })
  const reader = repoAt(writer.path, { readOnly: true, storageBackends })
  await reader.open()
  /** Has the writer act just before the nth read of a block. */
  const atRead = ({ cid }, act, nth = 1) => {
    store.before = async (call, [read]) => {
      if (call !== 'get' || !read.equals(keyOf(cid)) || --nth > 0) return
      store.before = () => {}
      await act()
    }
  }
  return { writer, reader, store, atRead }
}

const setMfs = (repo, { cid }) => repo.datastore.put(key('/local/filesroot'), cid.bytes)

describe.each([
  ['a pin', (repo, { cid }) => repo.pins.add(cid), (repo, { cid }) => repo.pins.rm(cid)],
  ['the MFS root', setMfs, () => {}],
])('%s that is replaced and collected during a walk', (_, keep, drop) => {
  async function replacedAtRead(nth) {
    const { writer, reader, store, atRead } = await pair()
    const shared = tree('shared')
    const [old, next] = [folder(shared), folder(shared, block('new'))]
    await putAll(writer, [...shared.blocks, old])
    await keep(writer, old)
    atRead(
      old,
      async () => {
        await putAll(writer, [next, block('new')])
        await keep(writer, next)
        await drop(writer, old)
        expect(await collected(writer)).toEqual(hashesOf([old]))
      },
      nth,
    )
    return { reader, store, shared }
  }

  it('is no damage', async () => {
    expect(await all((await replacedAtRead(2)).reader.verify())).toEqual([])
  })

  it('makes no garbage of what its successor keeps', async () => {
    expect(await collected((await replacedAtRead(1)).reader, { dryRun: true })).toEqual([])
  })
})

it('reports a missing block that it first meets beneath a pin that has gone', async () => {
  const { writer, reader, store, atRead } = await pair()
  const shared = tree('shared')
  const roots = [folder(shared), folder(shared, shared)]
  await putAll(writer, [...shared.blocks, ...roots])
  await writer.pins.addAll(roots.map(({ cid }) => cid))
  store.values.delete(String(keyOf(shared.files[0].cid)))
  for (const [gone, stays] of [roots, roots.toReversed()]) {
    const saved = await all(writer.datastore.query({ under: key('/pins') }))
    atRead(shared.inner, () => writer.pins.rm(gone.cid), 2)
    expect(await all(reader.verify())).toMatchObject([{ problem: 'missing', pins: [stays.cid] }])
    await all(writer.datastore.putMany(saved))
  }
})

it('lists no block as garbage that was pinned after the roots had been read', async () => {
  const { writer, reader, atRead } = await pair()
  const [first, later] = [await pinned(writer, tree('first')), tree('later')]
  await putAll(writer, [block('loose')])
  atRead(first.inner, () => pinned(writer, later))
  expect(await collected(reader, { dryRun: true })).toEqual(hashesOf([block('loose')]))
})

it('takes a lapsed pin for gone, though it cannot remove it', async () => {
  const { writer, reader } = await pair()
  const dag = await pinned(writer, tree('lapsing'), { expiresAt: new Date(Date.now() + 60_000) })
  expect(await reader.pins.isPinned(dag.inner.cid)).toBe(true)
  vi.setSystemTime(Date.now() + 60_001)
  onTestFinished(() => vi.useRealTimers())
  expect(await reader.pins.isPinned(dag.inner.cid)).toBe(false)
  expect(await pinsOf(reader, { type: 'all' })).toEqual([])
  expect(await collected(reader, { dryRun: true })).toEqual(hashesOf(dag.blocks))
})

it("tells what is pinned when a pin of Kubo's is collected while its links are read", async () => {
  const { writer, reader, atRead } = await pair()
  const [gone, stays] = [await pinned(writer, tree('gone')), await pinned(writer, tree('stays'))]
  await all(writer.datastore.deleteMany(writer.datastore.queryKeys({ under: key('/stowage/links') })))
  atRead(gone.inner, () => writer.pins.rm(gone.cid).then(() => collected(writer)))
  expect([
    await reader.pins.isPinned(stays.files[0].cid),
    await reader.pins.isPinned(gone.files[0].cid),
  ]).toEqual([true, false])
})
