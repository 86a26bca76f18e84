import type { Batch, Key, Pair } from '@stowage/interface-datastore'
import { check, failure, print } from '../assert.js'
import { all, bytes, type Case, keyOf, type Subject, type Topic } from '../subject.js'

/** Runs `work` while no write to the key can succeed. */
async function whileBroken(t: Subject, key: Key, work: () => Promise<unknown>): Promise<void> {
  const mend = await t.options.breakWritesTo?.(t.store, key)
  check(typeof mend === 'function', 'breakWritesTo returns a function that ends the fault')
  try {
    await work()
  } finally {
    await mend()
  }
}

function putAll(batch: Batch, pairs: Pair[]): Batch {
  for (const { key, value } of pairs) batch.put(key, value)
  return batch
}

/** Fails the first, a middle and the last write of a commit that replaces, deletes and adds. */
async function expectRollback(t: Subject, begin: () => Batch): Promise<void> {
  const before = await t.fill('/a', '/b', '/y', '/z')
  for (const path of ['/a', '/m', '/z']) {
    const writer = begin()
    writer.put(t.key('/a'), bytes('new'))
    writer.delete(t.key('/b'))
    for (const added of ['/c', '/m', '/y']) writer.put(t.key(added), bytes('new'))
    writer.delete(t.key('/z'))
    await whileBroken(t, t.key(path), () =>
      failure(() => writer.commit(), `a commit that cannot write ${path}`),
    )
    await t.expectContents(before, `after the write of ${path} failed`)
  }
  // A transaction that the failure left open would lose this write on closing.
  const later = await t.fill('/later')
  await t.store.close()
  await t.store.open()
  await t.expectContents([...before, ...later], 'after a later write and reopening')
}

const cases: Case[] = [
  {
    name: 'a put or delete that fails rejects, and leaves the old value',
    async run(t) {
      const before = await t.fill('/a')
      await whileBroken(t, t.key('/a'), async () => {
        await failure(() => t.store.put(t.key('/a'), bytes('new')), 'put')
        await failure(() => t.store.delete(t.key('/a')), 'delete')
      })
      await t.expectValue(t.key('/a'), '/a', 'after the failed writes')
      await t.expectContents(before, 'after the failed writes')
    },
  },
  {
    name: 'putMany and deleteMany reject when one write fails, and yield only what is done',
    async run(t) {
      const pairs = t.numbered(30)
      const broken = pairs[15]?.key as Key
      const expectDone = async (
        results: AsyncIterable<Key>,
        method: string,
        isStored: boolean,
      ): Promise<void> => {
        const yielded: Key[] = []
        await whileBroken(t, broken, () =>
          failure(async () => {
            for await (const key of results) if (yielded.push(key) > pairs.length) return
          }, method),
        )
        const stored = new Set((await all(t.store.queryKeys({}))).map(print))
        for (const key of yielded)
          check(stored.has(print(key)) === isStored, `${method} yields ${key} only if its write is done`)
      }
      await expectDone(t.store.putMany(pairs), 'putMany', true)
      await t.load(pairs)
      await expectDone(t.store.deleteMany(pairs.map(keyOf)), 'deleteMany', false)
    },
  },
  {
    name: 'a batch rejects when one write fails, and stays full to be tried again',
    async run(t) {
      const pairs = t.numbered(30)
      const batch = putAll(t.store.batch(), pairs)
      await whileBroken(t, pairs[15]?.key as Key, () => failure(() => batch.commit(), 'commit'))
      await batch.commit()
      await t.expectContents(pairs, 'after the second commit')
    },
  },
  {
    name: 'an atomic batch applies nothing when one write fails',
    ability: 'atomicBatch',
    run: (t) => expectRollback(t, () => t.store.batch()),
  },
  {
    name: 'an atomic batch of thousands applies nothing when its last write fails',
    ability: 'atomicBatch',
    isLarge: true,
    async run(t) {
      const pairs = t.numbered(t.bulk.entries)
      await whileBroken(t, pairs.at(-1)?.key as Key, () =>
        failure(() => putAll(t.store.batch(), pairs).commit(), 'commit'),
      )
      await t.expectContents([], 'after the last write failed')
    },
  },
  {
    name: 'a transaction applies nothing when one write fails',
    ability: 'transactions',
    run: (t) => expectRollback(t, () => t.with('transactions').transaction()),
  },
  {
    name: 'a swap that fails rejects, and is never taken for a lost race',
    ability: 'compareAndSwap',
    async run(t) {
      const before = await t.fill('/a')
      const swap = (): Promise<boolean> =>
        t.with('compareAndSwap').compareAndSwap(t.key('/a'), bytes('/a'), bytes('new'))
      await whileBroken(t, t.key('/a'), () => failure(swap, 'compareAndSwap'))
      await t.expectContents(before, 'after the failed swap')
    },
  },
]

export const failedWrites: Topic = {
  name: 'a write that fails part-way',
  cases: cases.map((test) => ({ ...test, hook: 'breakWritesTo' })),
}
