import { byKey, byKeyDescending, type Change, supports } from '@stowage/interface-datastore'
import { check, failure, promptly, same } from '../assert.js'
import { all, bytes, type Case, noise, sleep, type Topic, text } from '../subject.js'
import { compareAndSwap, transactions } from './conditional-writes.js'
import { quickCount, statEntry, storageFolders, writeProfile } from './storage-facts.js'

const HOUR = 3_600_000

const order: Case[] = [
  {
    name: 'a query without an order comes in key order',
    async run(t) {
      const ascending = ['/B', '/a', '/a-b', '/a/b', '/a0', '/\uffff', '/\u{10000}']
      await t.fill(...ascending.toReversed())
      same(await all(t.store.queryKeys({})), ascending.map(t.key), 'order of keys')
      const keys = (await all(t.store.query({}))).map(({ key }) => key)
      same(keys, ascending.map(t.key), 'order of pairs')
    },
  },
  {
    name: 'both key orders stream: the first result comes before the last entry is looked at',
    async run(t) {
      const pairs = await t.load(t.numbered(1500))
      for (const [order, first] of [
        [byKey, pairs[0]],
        [byKeyDescending, pairs.at(-1)],
      ] as const) {
        let seen = 0
        let result: unknown
        for await (result of t.store.query({ orders: [order], filters: [() => ++seen > 0] })) break
        same(result, first, `first ${order.keyOrder} result`)
        check(seen < pairs.length, `the ${order.keyOrder} query does not buffer all ${seen} entries`)
      }
    },
  },
]

const atomicBatch: Case[] = [
  {
    name: 'no query sees a part of a batch',
    async run(t) {
      const keys = t.numbered(10).map(({ key }) => key)
      for (let round = 0; round < 20; round++) {
        const batch = t.store.batch()
        for (const key of keys) batch.put(key, bytes(`round ${round}`))
        let committing = true
        const committed = batch.commit().finally(() => {
          committing = false
        })
        for (let reads = 0; committing && reads < 20; reads++) {
          const values = (await all(t.store.query({}))).map(({ value }) => text(value))
          check(
            values.length % keys.length === 0 && new Set(values).size <= 1,
            `one batch is seen whole: ${values}`,
          )
        }
        await committed
      }
    },
  },
]

const diskUsage: Case[] = [
  {
    name: 'diskUsage is a whole number of bytes that grows with the data',
    async run(t) {
      const store = t.with('diskUsage')
      const before = await store.diskUsage()
      check(Number.isInteger(before) && before >= 0, `${before} is a whole number of bytes`)
      await t.load(t.numbered(20).map(({ key }) => ({ key, value: noise(50_000) })))
      await store.sync()
      const after = await store.diskUsage()
      check(
        Number.isInteger(after) && after >= 1_000_000,
        `1,000,000 random bytes take as many, not ${after}`,
      )
      // A store that grows by whole pages puts some of the data into pages that it has counted already.
      check(after - before >= 900_000, `1,000,000 random bytes add nearly as many, not ${after - before}`)
    },
  },
]

const maintenance = (method: 'check' | 'scrub' | 'collectGarbage'): Case[] => [
  {
    name: `${method} passes on a sound store, keeps every entry, and can be aborted`,
    async run(t) {
      const store = t.store as unknown as Record<typeof method, (options?: unknown) => Promise<void>>
      const [, ...kept] = await t.fill('/gone', '/a', '/b/c')
      await t.store.delete(t.key('/gone'))
      await store[method]()
      await t.expectContents(kept, `after ${method}`)
      same(
        (await failure(() => store[method]({ signal: AbortSignal.abort() }), method)).name,
        'AbortError',
        'error',
      )
    },
  },
  {
    name: `${method} keeps entries that could be taken for waste`,
    async run(t) {
      const values = [
        bytes(''),
        new Uint8Array(1),
        new Uint8Array(5000),
        noise(70_000),
        bytes('x'),
        bytes('x'),
      ]
      const oddKeys = [...['/.temp', '/a.tmp', '/a\0', '/日本'].map(t.key), t.binaryKey('/', 0xff)]
      const kept = [
        ...values.map((value, n) => ({ key: t.key(`/v/${n}`), value })),
        ...oddKeys.filter((key) => t.fits(key)).map((key) => ({ key, value: bytes('x') })),
      ]
      await t.load(kept)
      await all(t.store.deleteMany(kept.map(({ key }) => key)))
      await t.load(kept)
      if (supports(t.store, 'expiry')) await t.store.setTtl(t.key('/v/1'), HOUR)
      await (t.store as unknown as Record<typeof method, () => Promise<void>>)[method]()
      await t.expectLargeContents(kept, `after ${method}`)
    },
  },
]

const expiry: Case[] = [
  {
    name: 'an entry is absent from every read once it has expired, and a plain put ends an expiry',
    async run(t) {
      const store = t.with('expiry')
      const kept = await t.fill('/plain', '/renewed')
      await store.putWithTtl(t.key('/renewed'), bytes('old'), 100)
      await store.put(t.key('/renewed'), bytes('/renewed'))
      await store.put(t.key('/set'), bytes('x'))
      await store.setTtl(t.key('/set'), 100)
      await store.putWithTtl(t.key('/put'), bytes('x'), 100)
      for (
        let waited = 0;
        (await store.has(t.key('/put'))) || (await store.has(t.key('/set')));
        waited += 50
      ) {
        check(waited < 5000, 'an entry with 100 ms to live is gone within 5 s')
        await sleep(50)
      }
      await failure(() => store.get(t.key('/put')), 'get of an expired entry', 'ERR_NOT_FOUND')
      await failure(() => store.getSize(t.key('/put')), 'getSize of an expired entry', 'ERR_NOT_FOUND')
      await failure(() => store.setTtl(t.key('/put'), HOUR), 'setTtl of an expired entry', 'ERR_NOT_FOUND')
      await t.expectContents(kept, 'after expiry')
      await t.expectPaths({}, ['/plain', '/renewed'])
    },
  },
  {
    name: 'getExpiration follows putWithTtl, setTtl and put',
    async run(t) {
      const store = t.with('expiry')
      const key = t.key('/a')
      const expectIn = async (ttl: number): Promise<void> => {
        const left = ((await store.getExpiration(key))?.getTime() ?? Infinity) - Date.now()
        check(Math.abs(left - ttl) < 60_000, `the entry expires in ${ttl} ms, not in ${left}`)
        await t.expectValue(key, 'x', 'before expiry')
      }
      await failure(() => store.getExpiration(key), 'getExpiration of an absent key', 'ERR_NOT_FOUND')
      await failure(
        () => store.putWithTtl(key, bytes('x'), -1),
        'a negative time to live',
        'ERR_INVALID_PARAMETERS',
      )
      same(await store.putWithTtl(key, bytes('x'), HOUR), key, 'result of putWithTtl')
      await expectIn(HOUR)
      await store.setTtl(key, 2 * HOUR)
      await expectIn(2 * HOUR)
      await store.put(key, bytes('x'))
      check((await store.getExpiration(key)) === undefined, 'an entry that was put plainly never expires')
    },
  },
]

const watch: Case[] = [
  {
    name: 'watch yields later changes to the selected keys, in order',
    async run(t) {
      await t.fill('/w/earlier')
      const changes = await t.with('watch').watch({ under: t.key('/w') })
      const key = await t.store.put(t.key('/w/a'), bytes('1'))
      await t.fill('/w', '/wider')
      await all(t.store.putMany([{ key, value: bytes('2') }]))
      await t.store.delete(key)
      const seen: Change[] = []
      const read = async (): Promise<void> => {
        for await (const change of changes) if (seen.push(change) === 3) break
      }
      await promptly(read(), 'The watch')
      const puts = ['1', '2'].map((value) => ({ type: 'put', key, value: bytes(value) }))
      same(seen, [...puts, { type: 'delete', key }], 'changes')
    },
  },
  {
    name: 'an abort or a close ends a waiting watch with an error',
    async run(t) {
      const controller = new AbortController()
      const [first, second] = [await t.with('watch').watch({}, controller), await t.with('watch').watch({})]
      const aborted = failure(() => all(first), 'an aborted watch')
      const closed = failure(() => all(second), 'the watch of a closed store')
      controller.abort()
      same((await promptly(aborted, 'An aborted watch')).name, 'AbortError', 'error')
      await promptly(t.store.close(), 'close')
      await promptly(closed, 'The watch of a closed store')
    },
  },
]

const BY_ABILITY: Record<NonNullable<Case['ability']>, Case[]> = {
  ordered: order,
  atomicBatch,
  diskUsage,
  check: maintenance('check'),
  scrub: maintenance('scrub'),
  collectGarbage: maintenance('collectGarbage'),
  expiry,
  compareAndSwap,
  transactions,
  watch,
  quickCount,
  statEntry,
  writeProfile,
  storageFolders,
}

export const abilities: Topic[] = Object.entries(BY_ABILITY).map(([ability, cases]) => ({
  name: `ability: ${ability}`,
  cases: cases.map((test) => ({ ...test, ability: ability as Case['ability'] })),
}))
