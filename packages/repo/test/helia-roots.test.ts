import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { LevelDatastore } from '@stowage/datastore-level'
import { decode, encode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import { describe, expect, it } from 'vitest'
import { collected, folder, hashesOf, leaves, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf, key } from '../../../testing/data.js'
import { fileOf, inMemory, opened, repoAt, WatchedStore, watched } from './repos.js'

const MFS_ROOT = key('/locals/filesroot')
const pinKey = ({ cid }) => key(`/pin/${cid.toV1().toString(base36)}`)
const noteKey = ({ cid }) => key(`/pinned-block/${base36.encode(cid.multihash.bytes)}`)
const record = (depth = Infinity) => encode({ depth, metadata: {} })
const note = (pinCount, ...pins) => encode({ pinCount, pinnedBy: pins.map(({ cid }) => cid.bytes) })
const keysUnder = async (store, under) =>
  (await all(store.queryKeys({ under: key(under) }))).map(String).sort()

/** Which of some blocks Kubo's GC would keep: those that the recursive pins in its index lead to. Fails, as Kubo does, at a gap. */
async function keptByKubo(repo, blocks) {
  const twin = await opened({}, inMemory())
  for await (const cid of repo.blocks.list()) await twin.blocks.put(cid, await repo.blocks.get(cid))
  await all(twin.datastore.putMany(repo.datastore.query({ under: key('/pins') })))
  await twin.pins.confirm()
  const garbage = await twin.blocks.deleteGarbage(await all(twin.blocks.list()))
  const left = await stored(repo)
  return hashesOf(blocks).filter((hash) => left.includes(hash) && !hashesOf(garbage).includes(hash))
}

/** As Helia does it, where no other pin shares a block. */
async function heliaPin(repo, dag) {
  await putAll(repo, dag.blocks)
  for (const one of dag.blocks) await repo.datastore.put(noteKey(one), note(1, dag))
  await repo.datastore.put(pinKey(dag), record())
  return dag
}

describe("the tag of a root of Helia's", () => {
  const commit = (store, change) => {
    const batch = store.batch()
    change(batch)
    return batch.commit()
  }
  const WAYS = Object.entries({
    'put and delete': (store, key, value) => (value ? store.put(key, value) : store.delete(key)),
    streams: (store, key, value) => all(value ? store.putMany([{ key, value }]) : store.deleteMany([key])),
    batches: (store, key, value) =>
      commit(store, (batch) => (value ? batch.put(key, value) : batch.delete(key))),
    transactions(store, key, value) {
      const transaction = store.transaction()
      value ? transaction.put(key, value) : transaction.delete(key)
      return transaction.commit()
    },
    'puts that expire': (store, key, value) =>
      value ? store.putWithTtl(key, value, 3_600_000) : store.delete(key),
  })
  it.each(WAYS)('comes, moves and goes with %s', async (_, write) => {
    const repo = await opened({}, inMemory())
    const [pin, first, second] = [tree('pin'), tree('first'), tree('second')]
    const blocks = [pin, first, second].flatMap(({ blocks }) => blocks)
    await putAll(repo, blocks)
    await write(repo.datastore, pinKey(pin), record())
    await write(repo.datastore, MFS_ROOT, first.cid.bytes)
    await write(repo.datastore, MFS_ROOT, second.cid.bytes)
    expect(await keptByKubo(repo, blocks)).toEqual(hashesOf([...pin.blocks, ...second.blocks]))
    expect([await all(repo.tags.list()), await all(repo.pins.ls())]).toEqual([[], []])

    for (const key of [pinKey(pin), MFS_ROOT]) await write(repo.datastore, key)
    expect(await keptByKubo(repo, blocks)).toEqual([])
    expect(await keysUnder(repo.datastore, '/stowage/tags')).toEqual([])
  })

  it.each(WAYS)('follows %s that overlap with other writes in call order', async (_, write) => {
    const repo = await opened({}, inMemory())
    const [store, dag] = [repo.datastore, tree('a')]
    const state = async () => [await store.has(pinKey(dag)), await keptByKubo(repo, dag.blocks)]
    await putAll(repo, dag.blocks)
    await Promise.all([store.put(pinKey(dag), record()), write(store, pinKey(dag))])
    expect(await state()).toEqual([false, []])
    await store.put(pinKey(dag), record())
    await Promise.all([store.delete(pinKey(dag)), write(store, pinKey(dag), record())])
    expect(await state()).toEqual([true, hashesOf(dag.blocks)])
  })

  it('follows a compare-and-swap, which sees the put before it', async () => {
    const repo = await opened({}, inMemory())
    const [first, second] = [tree('first'), tree('second')]
    const blocks = [...first.blocks, ...second.blocks]
    await putAll(repo, blocks)
    const [, isSwapped] = await Promise.all([
      repo.datastore.put(MFS_ROOT, first.cid.bytes),
      repo.datastore.compareAndSwap(MFS_ROOT, first.cid.bytes, second.cid.bytes),
    ])
    expect([isSwapped, await keptByKubo(repo, blocks)]).toEqual([true, hashesOf(second.blocks)])
  })

  it('lets no write overtake the other keys of a batch that waits for it, and is awaited by close', async () => {
    const repo = await opened()
    const [store, dag] = [repo.datastore, tree('a')]
    await putAll(repo, dag.blocks)
    await Promise.all([
      store.put(pinKey(dag), record(0)),
      commit(store, (batch) => {
        batch.put(pinKey(dag), record())
        batch.put(key('/other'), bytes('earlier'))
      }),
      store.put(key('/other'), bytes('later')),
      repo.close(),
    ])
    const reader = repoAt(repo.path, { readOnly: true })
    await reader.open()
    expect(await reader.datastore.get(key('/other'))).toEqual(bytes('later'))
    expect(await keptByKubo(reader, dag.blocks)).toEqual(hashesOf(dag.blocks))
  })

  it('comes with a batch that is committed again after a failure, and with a stream that is left early', async () => {
    const datastore = new WatchedStore()
    const { repo } = await watched({}, { datastore })
    const dags = [tree('retried'), tree('first'), tree('second')]
    const blocks = dags.flatMap(({ blocks }) => blocks)
    await putAll(repo, blocks)
    const batch = repo.datastore.batch()
    batch.put(pinKey(dags[0]), record())
    datastore.before = (call) => call === 'write' && Promise.reject(new Error('stopped'))
    await expect(batch.commit()).rejects.toThrow('stopped')
    datastore.before = () => {}
    await batch.commit()
    for await (const _ of repo.datastore.putMany(
      dags.slice(1).map((dag) => ({ key: pinKey(dag), value: record() })),
    ))
      break
    expect(await keptByKubo(repo, blocks)).toEqual(hashesOf(blocks))
  })

  it.each([0, 1, 2])('keeps just the blocks of a pin of depth %i', async (depth) => {
    const repo = await opened({}, inMemory())
    const dag = tree('a')
    await putAll(repo, dag.blocks)
    await repo.datastore.put(pinKey(dag), record(depth))
    const levels = [[dag.root], [dag.inner], dag.files]
    expect(await keptByKubo(repo, dag.blocks)).toEqual(hashesOf(levels.slice(0, depth + 1).flat()))
    expect(await collected(repo)).toEqual(hashesOf(levels.slice(depth + 1).flat()))
  })

  it('keeps what is there of MFS, and at closing takes in what has come', async () => {
    const repo = await opened()
    const dag = tree('a')
    await putAll(repo, [dag.root, ...dag.files])
    await repo.datastore.put(MFS_ROOT, dag.cid.bytes)
    expect(await keptByKubo(repo, dag.blocks)).toEqual(hashesOf([dag.root]))
    await putAll(repo, [dag.inner])
    await repo.close()
    const reader = repoAt(repo.path, { readOnly: true })
    await reader.open()
    expect(await keptByKubo(reader, dag.blocks)).toEqual(hashesOf(dag.blocks))
  })

  it('moves with MFS at the cost of what has changed', async () => {
    const { repo, store } = await watched()
    const folders = leaves(200).map((leaf) => folder(leaf))
    const added = block('added')
    const [before, after] = [folder(...folders), folder(...folders, added)]
    await putAll(repo, [...leaves(200), ...folders, added, before, after])
    await repo.datastore.put(MFS_ROOT, before.cid.bytes)
    store.calls = { get: 0, size: 0, write: 0 }
    await repo.datastore.put(MFS_ROOT, after.cid.bytes)
    expect(store.calls.get + store.calls.size).toBeLessThan(10)
    expect(store.calls.write).toBe(0)
  })

  it('is made or removed by the next opening for writing, if the record was changed without it', async () => {
    const repo = await opened()
    const [gone, added, broken] = [await heliaPin(repo, tree('gone')), tree('added'), tree('broken')]
    const blocks = [gone, added, broken].flatMap(({ blocks }) => blocks)
    await putAll(repo, [...added.blocks, broken.root, broken.inner])
    await repo.close()
    const level = new LevelDatastore(join(repo.path, 'datastore'))
    await level.open()
    await level.delete(pinKey(gone))
    for (const dag of [added, broken]) await level.put(pinKey(dag), record())
    await level.close()

    const reader = repoAt(repo.path, { readOnly: true })
    await reader.open()
    expect(await keptByKubo(reader, blocks)).toEqual(hashesOf(gone.blocks))
    expect(await errorOf(reader.datastore.put(pinKey(gone), record()))).toMatchObject({
      code: 'ERR_READ_ONLY',
    })
    await reader.close()
    await repo.open()
    expect(await keptByKubo(repo, blocks)).toEqual(hashesOf([...added.blocks, broken.root, broken.inner]))
  })

  it('is there whenever its record is, wherever the writes stop, and GC removes what is left over', async () => {
    const [first, second] = [tree('first'), tree('second')]
    const blocks = [...first.blocks, ...second.blocks]
    let hasFailed = true
    for (let allowed = 0; hasFailed; allowed++) {
      const datastore = new WatchedStore()
      const { repo } = await watched({}, { datastore })
      await putAll(repo, blocks)
      await repo.datastore.put(MFS_ROOT, first.cid.bytes)
      let writes = 0
      datastore.before = (call) => {
        if (call === 'write' && writes++ >= allowed) throw new Error('stopped')
      }
      const moving = repo.datastore
        .put(MFS_ROOT, second.cid.bytes)
        .then(() => repo.datastore.delete(MFS_ROOT))
      hasFailed = (await Promise.allSettled([moving]))[0].status === 'rejected'
      datastore.before = () => {}
      const value = (await repo.datastore.has(MFS_ROOT)) && (await repo.datastore.get(MFS_ROOT))
      const needed = [first, second].find(({ cid }) => value && cid.equals(CID.decode(value)))?.blocks ?? []
      expect(await keptByKubo(repo, needed)).toEqual(hashesOf(needed))
      await collected(repo)
      expect(await stored(repo)).toEqual(hashesOf(needed))
    }
  })

  it("has a name that no user's tag can take", async () => {
    const repo = await opened({}, inMemory())
    const dag = await heliaPin(repo, tree('a'))
    const name = `stowage-helia:${pinKey(dag)}`
    for (const call of [repo.tags.set(name, dag.cid), repo.tags.delete(name)])
      await expect(call).rejects.toThrow(/for the tags of Helia's pins/)
  })

  it("is not made for a value that is not Helia's", async () => {
    const repo = await opened()
    await repo.datastore.put(key('/pin/code'), bytes('1234'))
    await repo.close()
    await repo.open()
    expect(await repo.datastore.get(key('/pin/code'))).toEqual(bytes('1234'))
    expect(await keysUnder(repo.datastore, '/stowage/tags')).toEqual([])
  })
})

describe('pins.rm with helia', () => {
  it.each([
    ['missing', (path) => rmSync(path)],
    ['damaged', (path) => writeFileSync(path, 'damage')],
  ])('removes a pin with a %s block, as the error of GC advises', async (_, harm) => {
    const repo = await opened()
    const [dag, other] = [await heliaPin(repo, tree('broken')), await heliaPin(repo, tree('other'))]
    harm(fileOf(repo, dag.inner.cid))
    const { message } = await errorOf(collected(repo))
    expect(message).toContain(`Helia's pin ${dag.cid}`)
    expect(message).toContain('pins.rm(cid, { helia: true })')
    expect(await errorOf(repo.pins.rm(dag.cid))).toMatchObject({ name: 'NotFoundError' })

    await repo.pins.rm(dag.cid.toV0(), { helia: true, free: true })
    expect(await stored(repo)).toEqual(hashesOf(other.blocks))
    expect(await keysUnder(repo.datastore, '/pinned-block')).toEqual(
      other.blocks.map(noteKey).map(String).sort(),
    )
    expect([await collected(repo), await all(repo.verify())]).toEqual([[], []])
    expect(await errorOf(repo.pins.rm(dag.cid, { helia: true }))).toMatchObject({ name: 'NotFoundError' })
  })

  it('leaves an ordinary pin of the CID, which leaves that of Helia', async () => {
    const repo = await opened({}, inMemory())
    const dag = await heliaPin(repo, tree('a'))
    await repo.pins.add(dag.cid)
    expect(await repo.pins.rm(dag.cid, { free: true })).toEqual({ freed: 0 })
    await repo.pins.add(dag.cid)
    expect(await repo.pins.rm(dag.cid, { helia: true, free: true })).toEqual({ freed: 0 })
    expect(await repo.pins.rm(dag.cid, { free: true })).toEqual({ freed: dag.blocks.length })
  })

  it('leaves the notes of a pin that is being made, and those that another broken pin may need', async () => {
    const repo = await opened()
    const [dag, broken, begun] = [await heliaPin(repo, tree('a')), await heliaPin(repo, tree('b')), tree('c')]
    await putAll(repo, begun.blocks)
    await repo.datastore.put(noteKey(begun.root), note(1, begun))
    await repo.datastore.put(noteKey(dag.inner), note(2, dag, begun))
    // What Helia leaves when it removes one of two pins of a block.
    await repo.datastore.put(noteKey(broken.files[0]), note(1, tree('removed')))
    rmSync(fileOf(repo, broken.inner.cid))

    await repo.pins.rm(dag.cid, { helia: true })
    expect(await repo.datastore.has(noteKey(broken.files[0]))).toBe(true)
    await repo.pins.rm(broken.cid, { helia: true })
    const notes = await all(repo.datastore.query({ under: key('/pinned-block') }))
    expect(Object.fromEntries(notes.map(({ key, value }) => [key, decode(value).pinCount]))).toEqual({
      [noteKey(begun.root)]: 1,
      [noteKey(dag.inner)]: 1,
    })
  })
})
