import { byKey, byKeyDescending, type Key, type Pair, supports } from '@stowage/interface-datastore'
import { check, print, same } from '../assert.js'
import { all, bytes, type Case, keyOf, type Subject, sameSet, type Topic } from '../subject.js'

type Write = (key: Key) => Promise<unknown>

const ORDERS = { 'no order': [], 'ascending order': [byKey], 'descending order': [byKeyDescending] }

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

/** Each kind of write has a loop of its own, since the gap that one leaves could cancel the repeat from another. */
function writesTo(
  t: Subject,
  stored: Map<string, Key>,
): Record<'deletes' | 'adds keys' | 'deletes and puts again', Write> {
  const { store } = t
  let count = 0
  return {
    async deletes(key) {
      stored.delete(print(key))
      await store.delete(key)
    },
    async 'adds keys'() {
      // One of the two is behind the loop, whichever way it runs, and the other is ahead of it.
      for (const added of [t.key(`/n/-${count++}`), t.key(`/n/z${count++}`)]) {
        stored.set(print(added), added)
        await store.put(added, bytes('added'))
      }
    },
    async 'deletes and puts again'(key) {
      await store.delete(key)
      await store.put(key, bytes('again'))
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
        // Any other store sorts the listing that is checked above, and reading every value again is costly.
        if (supports(t.store, 'ordered'))
          same(await all(t.store.query({ orders: [order] })), sorted, `pairs in ${order.keyOrder} order`)
        const inOrder = sorted.map(keyOf)
        for (const [query, expected] of [
          [{}, inOrder],
          [{ under: t.key('/n'), range }, inOrder.slice(1, -1)],
          [{ limit: keys.length - 1 }, inOrder.slice(0, -1)],
          [{ offset: 999, limit: 5 }, inOrder.slice(999, 1004)],
          [{ offset: keys.length - 1 }, inOrder.slice(-1)],
        ] as const) {
          const ordered = { ...query, orders: [order] }
          same(await all(t.store.queryKeys(ordered)), expected, `result of queryKeys(${print(ordered)})`)
        }
      }
    },
  },
  {
    name: 'a query whose loop writes misses no key, and gives none twice',
    async run(t) {
      const pairs = await t.load(t.numbered(t.bulk.entries))
      const stored = new Map(pairs.map(({ key }) => [print(key), key]))
      const writes = writesTo(t, stored)
      for (const [action, write] of Object.entries(writes)) {
        for (const [order, orders] of Object.entries(ORDERS)) {
          const what = `queryKeys in ${order}, in a loop that ${action},`
          await expectEachOnce(stored, t.store.queryKeys({ orders }), write, what)
        }
      }
      // Values are costly to read, so one loop takes the writes that cannot cancel each other in turns.
      let turn = 0
      const inTurns: Write = (key) =>
        turn++ % 2 === 0 ? writes.deletes(key) : writes['deletes and puts again'](key)
      await expectEachOnce(stored, t.store.query({}), inTurns, 'query, in a loop that deletes and puts,')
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
