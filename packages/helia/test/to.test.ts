import { MemoryDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { MemoryDatastore as TheirMemory } from 'datastore-core'
import { Key as TheirKey } from 'interface-datastore'
import { base36 } from 'multiformats/bases/base36'
import { describe, expect, it, onTestFinished } from 'vitest'
import { collected, hashesOf, leaves, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf, gate, key } from '../../../testing/data.js'
import { heliaStores, toBlockstore, toDatastore } from '../src/index.js'

const MFS_ROOT = key('/local/filesroot')
const noteOf = ({ cid }) => new TheirKey(`/pinned-block/${base36.encode(cid.multihash.bytes)}`)

async function opened(datastore = new MemoryDatastore()) {
  const memory = () => new MemoryDatastore()
  const storageBackends = { root: memory, blocks: memory, keys: memory, datastore }
  const repo = new Repo('repo', { lock: 'memory', storageBackends })
  onTestFinished(() => repo.close())
  await repo.init()
  await repo.open()
  return { repo, ...heliaStores(repo) }
}

async function inMfs(repo, dag) {
  await putAll(repo, dag.blocks)
  await repo.datastore.put(MFS_ROOT, dag.cid.bytes)
  return dag
}

describe('toDatastore', () => {
  it('answers a query with several orders as their own store does, and with their keys', async () => {
    const stores = [new TheirMemory(), toDatastore(new MemoryDatastore())]
    const pairs = Object.entries({ '/a': 2, '/b': 1, '/c': 2, '/d': 1 }).map(([path, n]) => ({
      key: new TheirKey(path),
      value: Uint8Array.of(n),
    }))
    const query = {
      filters: [({ key }) => key instanceof TheirKey],
      orders: [(a, b) => (a.key.less(b.key) ? 1 : -1), (a, b) => a.value[0] - b.value[0]],
      offset: 1,
    }
    const answers = []
    for (const store of stores) {
      await all(store.putMany(pairs))
      answers.push(await all(store.query(query)))
    }
    expect(answers[0].map(({ key }) => String(key))).toEqual(['/b', '/c', '/a'])
    expect(answers[1]).toStrictEqual(answers[0])
  })

  it('keeps the bytes of a key that is not text', async () => {
    const store = toDatastore(new MemoryDatastore())
    const keys = [0xfe, 0xff].map((byte) => new TheirKey(Uint8Array.of(0x2f, byte)))
    await all(store.putMany(keys.map((key) => ({ key, value: bytes('a') }))))
    expect(await all(store.queryKeys({}))).toEqual(keys)
  })

  it.each(['return', 'throw', Symbol.asyncDispose])('ends the source of a loop on %s', async (end) => {
    let isOpen = true
    function* endless() {
      try {
        for (;;) yield TheirKey.random()
      } finally {
        isOpen = false
      }
    }
    const loop = toDatastore(new MemoryDatastore()).deleteMany(endless())
    await loop.next()
    await Promise.allSettled([loop[end]()])
    expect([isOpen, (await loop.next()).done]).toEqual([false, true])
  })
})

describe('toBlockstore', () => {
  it('joins a block from a stream that uses its buffer again, whatever options come along', async () => {
    const { repo, blockstore } = await opened()
    const { cid } = block('aabbc')
    function* pieces(buffer = new Uint8Array(2)) {
      yield buffer.fill(97)
      yield buffer.fill(98)
      yield buffer.fill(99).subarray(1)
    }
    await blockstore.put(cid, pieces(), { onProgress() {}, offline: true })
    expect(await repo.blocks.get(cid)).toEqual(bytes('aabbc'))
    for (const wrong of ['text', 7, [[1]]])
      expect(await errorOf(blockstore.put(cid, wrong))).toMatchObject({ code: 'ERR_INVALID_VALUE' })
  })

  const sweeps = {
    delete: async (blockstore) => {
      for await (const { cid } of blockstore.getAll()) await blockstore.delete(cid)
    },
    deleteMany: async (blockstore) =>
      all(blockstore.deleteMany((await all(blockstore.getAll())).map(({ cid }) => cid))),
  }

  it.each(Object.keys(sweeps))(
    'a sweep by %s passes over pins, MFS and holds, and removes the rest',
    async (call) => {
      const { repo, blockstore, datastore } = await opened()
      const kept = [await pinned(repo, tree('pinned')), await inMfs(repo, tree('mfs'))]
      const [held, byHelia] = leaves(2)
      await putAll(repo, [held], { hold: repo.hold() })
      await putAll(repo, [byHelia, ...tree('loose').blocks])
      await datastore.put(noteOf(byHelia), bytes('a'))
      await sweeps[call](blockstore)
      expect(await stored(repo)).toEqual(hashesOf([held, byHelia, ...kept.flatMap(({ blocks }) => blocks)]))
    },
  )

  it('a sweep heeds a pin and an MFS root that come while it runs', async () => {
    const { repo, blockstore } = await opened()
    const [old, mfs, pin] = [await inMfs(repo, tree('old')), tree('mfs'), tree('pin')]
    await putAll(repo, [...mfs.blocks, ...pin.blocks])
    const listed = await all(blockstore.getAll())
    await blockstore.delete(listed.find(({ cid }) => cid.equals(old.files[0].cid)).cid)
    await inMfs(repo, mfs)
    await repo.pins.add(pin.cid)
    for (const { cid } of listed) await blockstore.delete(cid)
    expect(await stored(repo)).toEqual(hashesOf([...mfs.blocks, ...pin.blocks]))
  })

  it.each([
    ['a pin', pinned],
    ['MFS', inMfs],
  ])('a sweep removes nothing while damage hides what %s keeps', async (_, keep) => {
    const { repo, blockstore } = await opened()
    const dag = await keep(repo, tree('kept'))
    await repo.blocks.put(dag.inner.cid, bytes('damage'))
    // As with a pin that Kubo made, the blocks can only be found through the DAG.
    await all(repo.datastore.deleteMany(await all(repo.datastore.queryKeys({ prefix: '/stowage' }))))
    expect(await errorOf(sweeps.delete(blockstore))).toMatchObject({ code: 'ERR_BROKEN_DAG' })
    expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
  })

  it('refuses to delete a kept block that is asked for by name', async () => {
    const { repo, blockstore } = await opened()
    for (const { files } of [await pinned(repo, tree('pinned')), await inMfs(repo, tree('mfs'))]) {
      const [{ cid }] = files
      for (const call of [() => blockstore.delete(cid), () => all(blockstore.deleteMany([cid]))])
        expect(await errorOf(call())).toMatchObject({ name: 'BlockPinnedError' })
      expect(await blockstore.has(cid)).toBe(true)
    }
  })

  it('refuses what is not the blocks of a repo', async () => {
    const { repo } = await opened()
    for (const wrong of [repo, repo.datastore, undefined])
      expect(() => toBlockstore(wrong)).toThrow(/blocks of a Repo/)
    expect(() => heliaStores(repo.blocks)).toThrow(/takes a Repo/)
  })
})

describe("beside the repo's GC", () => {
  it.each([
    ['finds', ({ blockstore }, { cid }) => blockstore.has(cid)],
    ['notes as pinned', ({ datastore }, block) => datastore.put(noteOf(block), bytes('a'))],
  ])('a block that Helia %s after the mark stays', async (_, use) => {
    const node = await opened()
    const loose = leaves(600)
    await putAll(node.repo, loose)
    const run = node.repo.gc()[Symbol.asyncIterator]()
    await run.next()
    const [left] = await all(node.repo.blocks.list())
    await use(node, { cid: left })
    await all({ [Symbol.asyncIterator]: () => run })
    expect(await stored(node.repo)).toEqual(hashesOf([left]))
  })

  it('a block that has gone cannot be noted as pinned', async () => {
    const { repo, datastore } = await opened()
    const gone = block('gone')
    await putAll(repo, [gone])
    await collected(repo)
    expect(await errorOf(datastore.put(noteOf(gone), bytes('a')))).toMatchObject({ name: 'NotFoundError' })
    expect(await datastore.has(noteOf(gone))).toBe(false)
  })
})

describe('a delete that is still being checked', () => {
  /** Stops the first read of the datastore whose key matches, once it has its answer. */
  function stalling(pattern) {
    const datastore = new MemoryDatastore()
    const [reached, resumed] = [gate(), gate()]
    const get = datastore._get.bind(datastore)
    let isArmed = false
    datastore._get = async (key) => {
      const value = await get(key)
      if (!isArmed || !pattern.test(String(key))) return value
      isArmed = false
      reached.open()
      await resumed.opened
      return value
    }
    const arm = () => {
      isArmed = true
      return reached.opened
    }
    return { datastore, arm, resume: resumed.open }
  }

  it('is refused if Helia pins its block meanwhile', async () => {
    const stall = stalling(/pinned-block/)
    const { repo, datastore } = await opened(stall.datastore)
    const loose = block('loose')
    await putAll(repo, [loose])
    const [reached, deleted] = [stall.arm(), errorOf(repo.blocks.delete(loose.cid))]
    await reached
    await datastore.put(noteOf(loose), bytes('a'))
    stall.resume()
    expect(await deleted).toMatchObject({ name: 'BlockPinnedError' })
    expect(await stored(repo)).toEqual(hashesOf([loose]))
  })

  it('passes over a listed block that goes from a hold into MFS meanwhile', async () => {
    const stall = stalling(/local\/filesroot/)
    const { repo, blockstore } = await opened(stall.datastore)
    const loose = block('loose')
    await putAll(repo, [loose])
    const [{ cid }] = await all(blockstore.getAll())
    const [reached, deleted] = [stall.arm(), all(blockstore.deleteMany([cid]))]
    await reached
    const hold = repo.hold()
    await hold.add(cid)
    await repo.datastore.put(MFS_ROOT, cid.bytes)
    hold.release()
    stall.resume()
    expect(await deleted).toEqual([])
    expect(await stored(repo)).toEqual(hashesOf([loose]))
  })
})
