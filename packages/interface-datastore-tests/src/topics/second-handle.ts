import type { Key } from '@stowage/interface-datastore'
import { check, failure, promptly, same } from '../assert.js'
import { bytes, type Case, Subject, type Topic } from '../subject.js'

const ROUNDS = 10

/** A case that also gets a second store object on the same data. */
function onBoth(
  about: Pick<Case, 'name' | 'ability'>,
  run: (first: Subject, second: Subject) => Promise<void>,
): Case {
  return {
    ...about,
    hook: 'createSecondHandle',
    async run(t) {
      const store = await t.options.createSecondHandle?.(t.store)
      check(
        typeof store?.open === 'function' && store !== t.store,
        'createSecondHandle returns another store object',
      )
      try {
        await store.open()
        await run(t, new Subject(store, t.options))
      } finally {
        await Promise.allSettled([promptly((async () => store.close())(), 'close')])
      }
    },
  }
}

type Attempt = () => Promise<boolean>

/** In each round both handles prepare to replace the same value, and then try at once. */
async function expectOneWinner(
  handles: [Subject, Subject],
  prepare: (t: Subject, key: Key, held: Uint8Array | null, next: Uint8Array) => Attempt | Promise<Attempt>,
): Promise<void> {
  const key = handles[0].key('/a')
  let held: Uint8Array | null = null
  for (let round = 0; round < ROUNDS; round++) {
    const valueFrom = (handle: number): Uint8Array => bytes(`round ${round}, handle ${handle}`)
    const attempts = await Promise.all(handles.map((t, n) => prepare(t, key, held, valueFrom(n))))
    const results = await Promise.all(attempts.map((attempt) => attempt()))
    same(results.filter(Boolean).length, 1, `number of winners in round ${round}`)
    held = valueFrom(results.indexOf(true))
    for (const t of handles) await t.expectValue(key, held, 'of the winner')
  }
}

export const secondHandle: Topic = {
  name: 'two handles on the same data',
  cases: [
    onBoth({ name: 'each handle reads what the other has written' }, async (first, second) => {
      const key = first.key('/a')
      for (const [writer, reader] of [
        [first, second],
        [second, first],
      ] as const) {
        same(await reader.store.has(key), false, 'result of has before the put')
        for (const value of [bytes('one'), bytes('another')]) {
          await writer.store.put(key, value)
          await reader.expectValue(key, value, "after the other handle's put")
          same(
            [await reader.store.has(key), await reader.store.getSize(key)],
            [true, value.length],
            'has and size',
          )
          await reader.expectContents([{ key, value }], "after the other handle's put")
        }
        await writer.store.delete(key)
        await failure(() => reader.store.get(key), "get after the other handle's delete", 'ERR_NOT_FOUND')
        await reader.expectContents([], "after the other handle's delete")
      }
    }),
    onBoth(
      { name: 'closing one handle leaves the other working, and the writes of both' },
      async (first, second) => {
        const pairs = [...(await second.fill('/a')), ...(await first.fill('/b'))]
        await second.store.close()
        pairs.push(...(await first.fill('/c')))
        await first.expectContents(pairs, 'after the other handle was closed')
        await second.store.open()
        await second.expectContents(pairs, 'after reopening')
      },
    ),
    onBoth(
      { name: 'of two swaps through two handles, exactly one wins', ability: 'compareAndSwap' },
      (...handles) =>
        expectOneWinner(
          handles,
          (t, key, held, next) => () => t.with('compareAndSwap').compareAndSwap(key, held, next),
        ),
    ),
    onBoth(
      { name: 'of two transactions through two handles, exactly one commits', ability: 'transactions' },
      (...handles) =>
        expectOneWinner(handles, async (t, key, _held, next) => {
          const transaction = t.with('transactions').transaction()
          await transaction.has(key)
          transaction.put(key, next)
          return () =>
            transaction.commit().then(
              () => true,
              (error) => (error?.code === 'ERR_CONFLICT' ? false : Promise.reject(error)),
            )
        }),
    ),
    onBoth({ name: "a watch yields the other handle's changes", ability: 'watch' }, async (first, second) => {
      const changes = (await first.with('watch').watch({}))[Symbol.asyncIterator]()
      const [pair] = await second.fill('/a')
      same((await promptly(changes.next(), 'The watch')).value, { type: 'put', ...pair }, 'change')
      await changes.return?.()
    }),
  ],
}
