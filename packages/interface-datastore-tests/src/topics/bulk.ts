import {
  byKey,
  byKeyDescending,
  type Key,
  type KeyQuery,
  type Pair,
  supports,
} from '@stowage/interface-datastore'
import { check, print, same } from '../assert.js'
import { all, bytes, type Case, keyOf, type Subject, sameSet, type Topic } from '../subject.js'

type Write = (key: Key) => Promise<unknown>

/** A loop writes after this many results. It is a prime, so the writes fall at a different place in each page. */
const WRITE_INTERVAL = 499

/**
 * Runs a loop that writes as it goes, but never to a key that it still waits for. It has to get each key that was
 * there at its start, and no key twice. `stored` follows the writes.
 */
async function expectEachOnce(
  stored: Map<string, Key>,
  results: AsyncIterable<Key | Pair>,
  write: Write,
  what: string,
): Promise<void> {
  const awaited = new Set(stored.keys())
  const seen = new Set<string>()
  for await (const result of results) {
    const key = keyOf(result)
    const id = print(key)
    check(!seen.has(id), `${what} gives no key twice, but it came back to ${key}`)
    check(stored.has(id), `${what} gives only stored keys, and not ${key}`)
    seen.add(id)
    if (awaited.delete(id) && seen.size % WRITE_INTERVAL === 1) await write(key)
  }
  const [missed] = awaited
  check(missed === undefined, `${what} gives every key, but it missed ${awaited.size}, such as ${missed}`)
}

/** Deleting can make a listing miss keys, and adding can make it repeat them. In one loop the two could cancel out. */
function writesTo(t: Subject, stored: Map<string, Key>): Record<'deletes' | 'adds', Write> {
  let count = 0
  return {
    async deletes(key) {
      stored.delete(print(key))
      await t.store.delete(key)
    },
    async adds(key) {
      await t.store.delete(key)
      await t.store.put(key, bytes('again'))
      // One of the two is behind the loop, whichever way it runs, and the other is ahead of it.
      for (const added of [t.key(`/n/-${count++}`), t.key(`/n/z${count++}`)]) {
        stored.set(print(added), added)
        await t.store.put(added, bytes('added'))
      }
    },
  }
}

const cases: Case[] = [
  {
    name: 'putMany, getMany and queries give every entry once, in each order',
    async run(t) {
      const pairs = t.numbered(t.bulk.entries)
      const keys = pairs.map(keyOf)
      same(await all(t.store.putMany(pairs)), keys, 'result of putMany')
      await t.expectContents(pairs, 'of a large store')
      same(await all(t.store.getMany(keys)), pairs, 'result of getMany')

      const range = { gt: keys[0], lt: keys.at(-1) }
      for (const [order, sorted] of [
        [byKey, pairs],
        [byKeyDescending, pairs.toReversed()],
      ] as const) {
        const inOrder = sorted.map(keyOf)
        const expectKeys = async (query: KeyQuery, expected: Key[]): Promise<void> => {
          const ordered = { ...query, orders: [order] }
          same(await all(t.store.queryKeys(ordered)), expected, `result of queryKeys(${print(ordered)})`)
        }
        await expectKeys(
          { under: t.key('/n'), range, offset: 1, limit: keys.length - 4 },
          inOrder.slice(2, -2),
        )
        // Any other store reads and sorts all of its entries for each of these, which is costly.
        if (!supports(t.store, 'ordered')) continue
        same(await all(t.store.query({ orders: [order] })), sorted, `pairs in ${order.keyOrder} order`)
        await expectKeys({ offset: 999, limit: 5 }, inOrder.slice(999, 1004))
        await expectKeys({ offset: keys.length - 1 }, inOrder.slice(-1))
      }
    },
  },
  {
    name: 'a query whose loop writes misses no key, and gives none twice',
    async run(t) {
      const pairs = await t.load(t.numbered(t.bulk.entries))
      const stored = new Map(pairs.map(({ key }) => [print(key), key]))
      const { deletes, adds } = writesTo(t, stored)
      const descending = { orders: [byKeyDescending] }
      await expectEachOnce(stored, t.store.queryKeys({}), adds, 'queryKeys, while its loop adds keys,')
      await expectEachOnce(stored, t.store.query({}), deletes, 'query, while its loop deletes keys,')
      await expectEachOnce(
        stored,
        t.store.queryKeys(descending),
        deletes,
        'descending queryKeys, while its loop deletes keys,',
      )
      // Any other store sorts all of its entries before the loop can write.
      if (!supports(t.store, 'ordered')) return
      await expectEachOnce(
        stored,
        t.store.query(descending),
        adds,
        'descending query, while its loop adds keys,',
      )
    },
  },
  {
    name: "deleteMany can be fed by the store's own query",
    async run(t) {
      const keys = (await t.load(t.numbered(t.bulk.entries))).map(keyOf)
      sameSet(await all(t.store.deleteMany(t.store.queryKeys({}))), keys, 'result of deleteMany')
      await t.expectContents([], 'after deleteMany')
    },
  },
]

export const bulk: Topic = {
  name: 'thousands of entries',
  cases: cases.map((test) => ({ ...test, isLarge: true })),
}
