import { strictEqual } from 'node:assert'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key, UnknownOutcomeError } from '@stowage/interface-datastore'
import { describe, expect, it, vi } from 'vitest'
import { conformanceOfVariants } from '../../../testing/conformance.js'
import { all, bytes, errorOf, fill, key, keysOf, systemError, text } from '../../../testing/data.js'
import { lastingFolder, tempFolder } from '../../../testing/folders.js'
import { startScript } from '../../../testing/processes.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned } from '../../../testing/sweeps.js'
import { MemoryDatastore, NamespaceDatastore, PartitionedDatastore } from '../src/index.js'

const conformance = conformanceOfVariants(3)

const RECORD = '/.stowage/partitions'
const paths = (count) => Array.from({ length: count }, (_, n) => `/key/${n}`)
const memories = (names) => Object.fromEntries([...names].map((name) => [name, new MemoryDatastore()]))
const contentsOf = async (store) =>
  Object.fromEntries((await all(store.query({}))).map(({ key, value }) => [String(key), text(value)]))

async function opened(stores) {
  const store = new PartitionedDatastore(stores)
  await store.open()
  return store
}

/** Each key with the names of the stores that have it. */
async function placesIn(stores) {
  const places = {}
  for (const [name, store] of Object.entries(stores))
    for (const path of await keysOf(store)) if (path !== RECORD) places[path] = (places[path] ?? '') + name
  return places
}

/** Has every call of a store wait for `before`, which may throw. */
function intercept(store, before) {
  let isInside = false
  for (const call of ['_get', '_put', '_delete', '_writeIf', '_write']) {
    // Where one primitive calls another, that is not held up again.
    const original = store[call].bind(store)
    store[call] = (...args) => {
      if (isInside) return original(...args)
      return (async () => {
        await before(call)
        isInside = true
        try {
          return original(...args)
        } finally {
          isInside = false
        }
      })()
    }
  }
}

const abilities = { ordered: true, expiry: true, compareAndSwap: true, diskUsage: true, collectGarbage: true }
conformance('partitions in memory', {
  setup() {
    const shared = memories('abc')
    return Object.assign(new PartitionedDatastore(shared), { shared })
  },
  createSecondHandle: ({ shared }) => new PartitionedDatastore(shared),
  abilities,
})

const folder = lastingFolder()
conformance('partitions on flatfs and LevelDB', {
  setup: () =>
    new PartitionedDatastore({
      a: new FlatfsDatastore(folder + Key.random(), { sync: false }),
      b: new LevelDatastore(folder + Key.random(), { sync: false }),
    }),
})

conformance('partitions that never stop changing', {
  async setup() {
    const { c, ...stores } = memories('abc')
    const store = await opened(stores)
    const churn = async () => {
      for (;;) {
        await setImmediate()
        await store.add('c', c)
        await setImmediate()
        await store.remove('c')
      }
    }
    return Object.assign(store, { churned: errorOf(churn()) })
  },
  async teardown(store) {
    expect(await store.churned).toMatchObject({ code: 'ERR_NOT_OPEN' })
  },
  abilities,
})

describe('placement', () => {
  it('is that of the stated hashes, and even', async () => {
    const stores = memories('abcd')
    await fill(await opened(stores), ...paths(8000))
    const wrap = (number) => BigInt.asUintN(32, number)
    const fnv = (name) =>
      bytes(name).reduce((state, byte) => wrap((state ^ BigInt(byte)) * 16777619n), 2166136261n)
    const step = (state, shift, factor) => wrap((state ^ (state >> shift)) * factor)
    const mix = (state) => step(step(step(state, 16n, 2246822507n), 13n, 3266489909n), 16n, 1n)
    expect([fnv('foobar'), mix(1n)]).toEqual([0xbf9cf968n, 0x514e28b7n])
    const ownerOf = (path) =>
      [...'abcd'].sort((a, b) => Number(mix(fnv(path) ^ mix(fnv(b))) - mix(fnv(path) ^ mix(fnv(a)))))[0]

    const places = await placesIn(stores)
    expect(places).toEqual(Object.fromEntries(paths(8000).map((path) => [path, ownerOf(path)])))
    for (const name of 'abcd')
      expect(Math.abs(Object.values(places).filter((place) => place === name).length - 2000)).toBeLessThan(
        150,
      )
  })

  it('moves only the keys of the partition that comes or goes, with their expiries', async () => {
    const { d, ...stores } = memories('abcd')
    const store = await fill(await opened(stores), ...paths(1000))
    for (const path of paths(40)) await store.setTtl(key(path), 3_600_000)
    const before = await placesIn(stores)
    const writes = Object.values(stores).map((one) => vi.spyOn(one, '_write'))

    await store.add('d', d)
    const added = await placesIn({ ...stores, d })
    expect(
      new Set(
        paths(1000)
          .filter((path) => added[path] !== before[path])
          .map((path) => added[path]),
      ),
    ).toEqual(new Set('d'))
    expect(
      writes
        .flatMap(({ mock }) => mock.calls.flatMap(([group]) => group))
        .filter(({ key, value }) => value && String(key) !== RECORD),
    ).toEqual([])

    await store.remove('a')
    const removed = await placesIn({ ...stores, d })
    expect(paths(1000).filter((path) => removed[path] !== added[path])).toEqual(
      paths(1000).filter((path) => added[path] === 'a'),
    )
    expect([await keysOf(stores.a), store.status()]).toEqual([[], { members: ['b', 'c', 'd'] }])
    const expiries = await Promise.all(paths(80).map((path) => store.getExpiration(key(path))))
    expect(expiries.map((date) => date && Math.round((date - Date.now()) / 60_000))).toEqual([
      ...Array(40).fill(60),
      ...Array(40),
    ])
  })
})

describe('a change', () => {
  it.each(thinned([1, 2, 3, 4, 5], 5))(
    'leaves every read right while writes go on, with seed %i',
    async (seed) => {
      const random = seededRandom(seed)
      const stores = memories('abcd')
      for (const one of Object.values(stores)) intercept(one, () => random() < 0.3 && setImmediate())
      const store = await opened({ a: stores.a, b: stores.b })
      const steady = Object.keys(await contentsOf(await fill(store, ...paths(300))))
      let isChanging = true
      const model = {}
      const writer = async (_, lane) => {
        for (let n = 0; isChanging; n++) {
          const path = `/lane/${lane}/${Math.floor(random() * 20)}`
          strictEqual(
            await store.get(key(path)).then(text, ({ code }) => code),
            model[path] ?? 'ERR_NOT_FOUND',
          )
          if (random() < 0.3) await store.delete(key(path)).then(() => delete model[path])
          else await store.put(key(path), bytes(`${n}`)).then(() => Object.assign(model, { [path]: `${n}` }))
        }
      }
      const lister = async () => {
        for (; isChanging; await setImmediate())
          expect(await keysOf(store, { prefix: '/key' })).toEqual(steady)
      }
      const changes = async () => {
        await store.add('c', stores.c)
        await store.remove('a')
        await store.add('d', stores.d)
        await store.add('a', stores.a)
        await store.remove('c')
      }
      await Promise.all([
        ...Array.from({ length: 8 }, writer),
        lister(),
        changes().finally(() => (isChanging = false)),
      ])
      expect(await contentsOf(store)).toMatchObject(model)
      expect(Object.values(await placesIn(stores)).join('')).toHaveLength(300 + Object.keys(model).length)
    },
  )

  it.each(['add', 'remove'])(
    'to %s ends well after a crash at any write, and brings no deleted key back',
    async (call) => {
      let crashed = true
      for (let writesLeft = 0; crashed; writesLeft++) {
        const stores = memories('abc')
        const change = (store) => (call === 'add' ? store.add('c', stores.c) : store.remove('c'))
        const store = await fill(
          await opened(call === 'add' ? { a: stores.a, b: stores.b } : stores),
          ...paths(30),
        )
        let left = writesLeft
        for (const one of Object.values(stores))
          intercept(one, (call) => call !== '_get' && left-- <= 0 && Promise.reject(systemError('EIO')))
        crashed = await change(store).then(
          () => false,
          () => true,
        )

        // What is acknowledged between the failure and the restart has to last as well.
        left = Infinity
        const expected = Object.fromEntries(paths(30).map((path) => [path, path]))
        for (const path of paths(15))
          await store.delete(key(path)).then(
            () => delete expected[path],
            () => {},
          )
        await store.close()
        const reopened = await opened(stores)
        expect(await contentsOf(reopened)).toEqual(expected)
        await change(reopened)
        expect(await contentsOf(reopened)).toEqual(expected)
        expect(Object.values(await placesIn(stores)).join('')).toHaveLength(Object.keys(expected).length)
        expect(reopened.status()).toEqual({ members: [...(call === 'add' ? 'abc' : 'ab')] })
      }
    },
  )

  it('goes on by itself after a kill, on real disks', async () => {
    const path = tempFolder()
    const mover = startScript(
      `import { PartitionedDatastore } from '@stowage/datastore-core'
      import { LevelDatastore } from '@stowage/datastore-level'
      import { Key } from '@stowage/interface-datastore'
      const disk = (name) => new LevelDatastore(process.argv[1] + '/' + name)
      const store = new PartitionedDatastore({ a: disk('a'), b: disk('b') })
      await store.open()
      const pairs = Array.from({ length: 6000 }, (_, n) => ({ key: new Key('/key/' + n), value: Buffer.from('/key/' + n) }))
      for await (const _ of store.putMany(pairs));
      await store.add('c', disk('c'), { wait: false })
      while (store.status().change.copied === 0) await new Promise(setImmediate)
      process.kill(process.pid, 'SIGKILL')`,
      path,
    )
    expect(await mover.exited).toEqual([null, 'SIGKILL'])
    const stores = Object.fromEntries([...'abc'].map((name) => [name, new LevelDatastore(join(path, name))]))
    await using store = await opened(stores)
    expect(store.status()).toMatchObject({ change: { adding: 'c', phase: 'copying' } })
    await expect.poll(() => store.status()).toEqual({ members: [...'abc'] })
    expect(await contentsOf(store)).toEqual(Object.fromEntries(paths(6000).map((path) => [path, path])))
    expect(Object.values(await placesIn(stores)).join('')).toHaveLength(6000)
  })

  it('that fails stops no write, bars another, and can be taken up or given up', async () => {
    for (const givesUp of [false, true]) {
      const { c, ...stores } = memories('abc')
      const store = await fill(await opened(stores), ...paths(30))
      let isBroken = true
      intercept(c, () => isBroken && store.status().change?.phase && Promise.reject(systemError('ENOSPC')))
      await errorOf(store.add('c', c))
      expect(store.status().change).toMatchObject({ adding: 'c', error: { cause: { code: 'ENOSPC' } } })
      await fill(store, ...paths(60))
      expect(await errorOf(store.remove('a'))).toMatchObject({ code: 'ERR_CONFLICT' })
      isBroken = false
      await (givesUp ? store.close() : store.settled())
      const after = givesUp ? await opened(stores) : store
      expect([after.status(), await keysOf(after)]).toEqual([
        { members: [...(givesUp ? 'ab' : 'abc')] },
        paths(60).sort(),
      ])
    }
  })

  it('keeps the originals when the new partition does not give back what it was given', async () => {
    const [a, b] = [new LevelDatastore(tempFolder()), new LevelDatastore(tempFolder())]
    const store = await fill(await opened({ a }), ...paths(30))
    const contents = Object.fromEntries(paths(30).map((path) => [path, path]))
    const write = b._write.bind(b)
    const cutShort = ({ key, value }) => ({
      key,
      value: String(key) === RECORD ? value : value?.slice(0, -1),
    })
    b._write = (writes) => write(writes.map(cutShort))
    expect((await errorOf(store.add('b', b))).message).toMatch(/"\/key\/\d+" moves to does not give back/)
    expect(await contentsOf(store)).toEqual(contents)
    b._write = write
    await store.settled()
    expect([store.status(), await contentsOf(store)]).toEqual([{ members: ['a', 'b'] }, contents])
    await store.close()
  })

  it('is not undone by a copy that arrives long after it seemed to fail', async () => {
    const { a, b } = memories('ab')
    const store = await fill(await opened({ a }), ...paths(30))
    const writeIf = b._writeIf.bind(b)
    let late = null
    vi.spyOn(b, '_writeIf').mockImplementation((conditions, writes) => {
      if (late !== null || writes.length === 1) return writeIf(conditions, writes)
      late = () => writeIf(conditions, writes)
      throw new UnknownOutcomeError('no answer')
    })
    await errorOf(store.add('b', b))
    await store.settled()
    await all(store.deleteMany(paths(30).map(key)))
    late()
    expect(await keysOf(store)).toEqual([])
  })

  it('can bring back a folder that was removed', async () => {
    const path = tempFolder()
    const disk = (name) => new LevelDatastore(join(path, name), { sync: false })
    await using store = await fill(await opened({ a: disk('a'), b: disk('b') }), ...paths(10))
    await store.remove('b')
    await store.add('b', disk('b'))
    expect([store.status(), await keysOf(store)]).toEqual([{ members: ['a', 'b'] }, paths(10)])
  })

  it('deletes no old copy under a query that began before it', async () => {
    const { b, ...stores } = memories('ab')
    const store = await fill(await opened(stores), ...paths(3000))
    const loop = store.queryKeys({})
    await loop.next()
    await store.add('b', b, { wait: false })
    await expect.poll(() => store.status().change.phase).toBe('cleaning')
    expect(await all(loop)).toHaveLength(2999)
    await store.settled()
  })
})

describe('the wrong stores are refused', () => {
  it('on opening', async () => {
    const [{ a, b }, others] = [memories('ab'), memories('ab')]
    await (await opened(others)).close()
    const store = await fill(await opened({ a, b }), ...paths(10))
    const backup = new MemoryDatastore()
    await all(backup.putMany(b.query({})))
    await store.add('c', new MemoryDatastore())
    await store.remove('c')
    const twice = new MemoryDatastore()
    for (const [stores, message] of [
      [{ a }, /b holds some of the keys/],
      [{ a, b: new MemoryDatastore() }, /disk mounted/],
      [{ a: b, b: a }, /given as partition a is b/],
      [{ a, b: others.b }, /different sets/],
      [{ a, b: backup }, /older than the others/],
      [{ a: twice, b: twice }, /same store/],
      [{ a: twice, b: new NamespaceDatastore(twice, key('/b')) }, /within it/],
      [{ a: await fill(new MemoryDatastore(), '/x'), b: new MemoryDatastore() }, /that one alone/],
    ])
      expect((await errorOf(opened(stores))).message).toMatch(message)
    expect(await keysOf(await opened({ b, a, spare: new MemoryDatastore() }))).toEqual(paths(10))
  })

  it('as new partitions, while one store with keys can be the first', async () => {
    const a = await fill(new MemoryDatastore(), '/a')
    const store = await opened({ a })
    for (const [call, message] of [
      [async () => store.add('b', await fill(new MemoryDatastore(), '/x')), /holds keys/],
      [() => store.add('b', a), /in use/],
      [() => store.add('b', new LevelDatastore(tempFolder())), /lacks the ability expiry/],
      [() => store.add('../b', new MemoryDatastore()), /name/],
      [() => store.add('b', new NamespaceDatastore(a, key('/b'))), /lies within partition a/],
      [() => store.remove('a'), /the last/],
      [() => store.remove('b'), /no partition b/],
      [() => fill(store, RECORD), /record of the partitions/],
    ])
      expect((await errorOf(call())).message).toMatch(message)
    expect(await keysOf(store)).toEqual(['/a'])
    for (const wrong of [[a], {}, a, undefined])
      expect(() => new PartitionedDatastore(wrong)).toThrow(/stores by name/)
  })
})

it('is formed once by processes that begin together', async () => {
  for (let seed = 0; seed < 30; seed++) {
    const [stores, random] = [memories('abc'), seededRandom(seed)]
    for (const one of Object.values(stores)) intercept(one, () => random() < 0.5 && setImmediate())
    await Promise.all([opened(stores), opened(stores)])
    expect((await opened(stores)).status()).toEqual({ members: [...'abc'] })
  }
})
