import { byKey, byKeyDescending, type Key, supports } from '@stowage/interface-datastore'
import { check, print, same } from '../assert.js'
import { BULK } from '../options.js'
import { all, bytes, type Subject, sleep, type Topic } from '../subject.js'

/** A store without an order reads and sorts all of its entries for each ordered query, so it gets fewer. */
const entriesFor = (t: Subject): number =>
  supports(t.store, 'ordered') ? t.bulk.entries : BULK.entries.least

/** Keys in order, in groups of three: a key, the least key after it, and a very high one that also extends it. */
function extendingKeys(t: Subject): Key[] {
  const highest = t.fits(t.binaryKey('/', 0xff)) ? [0xff, 0xff] : bytes('\u{10ffff}')
  return Array.from({ length: Math.ceil(entriesFor(t) / 3) + 1 }, (_, n) => {
    const path = `/n/${String(n).padStart(6, '0')}`
    return [t.key(path), t.binaryKey(path, 0), t.binaryKey(path, ...highest)]
  }).flat()
}

export const pages: Topic = {
  name: 'the pages of a query',
  cases: [
    {
      name: 'no key is lost between two pages, where one key extends another',
      isLarge: true,
      async run(t) {
        const keys = extendingKeys(t)
        await t.load(keys.map((key) => ({ key, value: bytes('x') })))
        // The three ranges make a page of up to 2,048 keys end at each place in a group, whatever its size.
        const first = keys.slice(0, 2100)
        for (const inside of [keys, first.slice(1, -1), first.slice(2, -2)]) {
          for (const order of [byKey, byKeyDescending]) {
            const query = { range: { gte: inside[0], lte: inside.at(-1) }, orders: [order] }
            const expected = order === byKey ? inside : inside.toReversed()
            same(await all(t.store.queryKeys(query)), expected, `result of queryKeys(${print(query)})`)
          }
        }
      },
    },
    {
      name: 'a query whose storage fails after the first result rejects, or is complete',
      hook: 'breakStore',
      isLarge: true,
      async run(t) {
        const { length } = await t.load(t.numbered(entriesFor(t)))
        const loops = Object.entries({
          query: t.store.query({}),
          queryKeys: t.store.queryKeys({}),
          'descending queryKeys': t.store.queryKeys({ orders: [byKeyDescending] }),
        }).map(([what, results]) => ({ what, loop: results[Symbol.asyncIterator]() }))
        for (const { loop } of loops) await loop.next()
        // The hook may have to wait for the loops, as DROP TABLE waits for open cursors in some databases.
        const breaking = t.options.breakStore?.(t.store)
        await Promise.race([breaking, sleep(1000)])
        for (const { what, loop } of loops) {
          const [rest] = await Promise.allSettled([
            all({ [Symbol.asyncIterator]: () => loop as AsyncIterator<Key> }),
          ])
          if (rest.status === 'fulfilled')
            same(1 + rest.value.length, length, `number of results from a ${what} that did not reject`)
          else check(rest.reason?.code !== 'ERR_NOT_FOUND', `a failed ${what} is not "not found"`)
        }
        await breaking
      },
    },
  ],
}
