import { check, same } from '../assert.js'
import { all, bytes, type Topic } from '../subject.js'

/** Several times quicker than `every`, and it gets hundreds of large values. */
function isAll(bytes: Uint8Array, byte: number): boolean {
  for (let at = 0; at < bytes.length; at++) if (bytes[at] !== byte) return false
  return true
}

export const batches: Topic = {
  name: 'batches',
  cases: [
    {
      name: 'nothing is written before commit, and everything after it',
      async run(t) {
        const before = await t.fill('/old')
        const pairs = t.numbered(40)
        const batch = t.store.batch()
        for (const { key, value } of pairs) batch.put(key, value)
        batch.delete(t.key('/old'))
        batch.delete(t.key('/absent'))
        await t.expectContents(before, 'before commit')
        await batch.commit()
        await t.expectContents(pairs, 'after commit')
      },
    },
    {
      name: 'writes to one key take effect in call order',
      async run(t) {
        await t.fill('/delete-put', '/put-delete')
        const batch = t.store.batch()
        batch.delete(t.key('/delete-put'))
        batch.put(t.key('/delete-put'), bytes('last'))
        batch.put(t.key('/put-delete'), bytes('first'))
        batch.delete(t.key('/put-delete'))
        batch.put(t.key('/put-put'), bytes('first'))
        batch.put(t.key('/put-put'), bytes('last'))
        await batch.commit()
        const expected = ['/delete-put', '/put-put'].map((path) => ({
          key: t.key(path),
          value: bytes('last'),
        }))
        await t.expectContents(expected, 'after commit')
      },
    },
    {
      name: 'a committed batch is empty, and can be used again',
      async run(t) {
        const batch = t.store.batch()
        await batch.commit()
        batch.put(t.key('/a'), bytes('first'))
        await batch.commit()
        await t.store.delete(t.key('/a'))
        batch.put(t.key('/b'), bytes('second'))
        await batch.commit()
        await t.expectContents([{ key: t.key('/b'), value: bytes('second') }], 'after the second commit')
      },
    },
  ],
}

export const concurrency: Topic = {
  name: 'calls in flight',
  cases: [
    {
      name: 'puts to one key take effect in call order',
      async run(t) {
        // Large values first, so that a store that lets writes race finishes them last.
        const values = Array.from({ length: 40 }, (_, n) => new Uint8Array((40 - n) ** 3).fill(n))
        await Promise.all(values.map((value) => t.store.put(t.key('/a'), value)))
        await t.expectContents([{ key: t.key('/a'), value: Uint8Array.of(39) }], 'after 40 puts in flight')
      },
    },
    {
      name: 'puts, deletes and batches to one key take effect in call order',
      async run(t) {
        const large = new Uint8Array(100_000)
        const commit = (path: string, value: Uint8Array): Promise<void> => {
          const batch = t.store.batch()
          batch.put(t.key(path), value)
          return batch.commit()
        }
        await t.fill('/delete-put')
        await Promise.all([
          t.store.put(t.key('/put-delete'), large),
          t.store.delete(t.key('/put-delete')),
          t.store.delete(t.key('/delete-put')),
          t.store.put(t.key('/delete-put'), bytes('last')),
          commit('/batch-put', large),
          t.store.put(t.key('/batch-put'), bytes('last')),
          t.store.put(t.key('/put-batch'), large),
          commit('/put-batch', bytes('last')),
        ])
        const paths = ['/delete-put', '/batch-put', '/put-batch']
        await t.expectContents(
          paths.map((path) => ({ key: t.key(path), value: bytes('last') })),
          'after the writes',
        )
      },
    },
    {
      name: 'a reader sees a whole old or new value',
      async run(t) {
        const version = (n: number): Uint8Array => new Uint8Array(n * 10_000).fill(n)
        const key = await t.store.put(t.key('/a'), version(1))
        let writing = true
        const write = async (): Promise<void> => {
          for (let n = 2; n <= 20; n++) await t.store.put(key, version(n))
        }
        const read = async (next: () => Promise<Uint8Array | undefined>): Promise<void> => {
          for (let reads = 0; writing && reads < 300; reads++) {
            const value = await next()
            const n = value?.[0] ?? 0
            check(
              n > 0 && value?.length === n * 10_000 && isAll(value, n),
              `a read during writes gives one of the written values, unchanged, but its ${value?.length} bytes are none of them`,
            )
          }
        }
        const written = write().finally(() => {
          writing = false
        })
        const readers = [
          read(() => t.store.get(key)),
          read(async () => (await all(t.store.query({})))[0]?.value),
        ]
        await Promise.allSettled([written, ...readers])
        await Promise.all([written, ...readers])
      },
    },
    {
      name: 'hundreds of calls in flight all succeed',
      async run(t) {
        const pairs = t.numbered(300)
        await Promise.all(pairs.map(({ key, value }) => t.store.put(key, value)))
        const read = await Promise.all(pairs.map(async ({ key }) => ({ key, value: await t.store.get(key) })))
        same(read, pairs, 'values')
        await Promise.all(pairs.map(({ key }) => t.store.delete(key)))
        await t.expectContents([], 'after the deletes')
      },
    },
  ],
}
