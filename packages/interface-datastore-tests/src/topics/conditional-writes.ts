import type { Key } from '@stowage/interface-datastore'
import { failure, same } from '../assert.js'
import { bytes, type Case, noise } from '../subject.js'

/** Pairs of values that a careless comparison takes for equal, by how they differ. */
function lookalikes(): Array<[difference: string, Uint8Array, Uint8Array]> {
  // Longer than any prefix whose length fits in 16 bits.
  const long = noise(70_000)
  const changedAt = (at: number): Uint8Array => long.map((byte, n) => (n === at ? byte ^ 1 : byte))
  return [
    ['its first byte', long, changedAt(0)],
    ['a byte in the middle', long, changedAt(long.length / 2)],
    ['its last byte', long, changedAt(long.length - 1)],
    ['a missing last byte', long, long.slice(0, -1)],
    ['an added zero byte', bytes('a'), bytes('a\0')],
    ['an added space', bytes('a'), bytes('a ')],
    ['case', bytes('a'), bytes('A')],
    ['a byte that is not UTF-8', Uint8Array.of(0xfe), Uint8Array.of(0xff)],
  ]
}

export const compareAndSwap: Case[] = [
  {
    name: 'compareAndSwap writes only over the expected value, and tells absent from empty',
    async run(t) {
      const key = t.key('/a')
      const steps: Array<[expected: string | null, next: string | null, swaps: boolean]> = [
        ['', 'x', false],
        [null, '', true],
        [null, 'x', false],
        ['', 'one', true],
        ['on', 'x', false],
        ['two', null, false],
        ['one', null, true],
      ]
      const encode = (value: string | null): Uint8Array | null => (value === null ? null : bytes(value))
      let held: Uint8Array | null = null
      for (const [expected, next, swaps] of steps) {
        const swapped = await t.with('compareAndSwap').compareAndSwap(key, encode(expected), encode(next))
        same(swapped, swaps, `result of swapping ${JSON.stringify(expected)} for ${JSON.stringify(next)}`)
        if (swaps) held = encode(next)
        await t.expectContents(held === null ? [] : [{ key, value: held }], 'after compareAndSwap')
      }
    },
  },
  {
    name: 'compareAndSwap compares every byte of the value',
    async run(t) {
      const store = t.with('compareAndSwap')
      const key = t.key('/a')
      for (const [difference, held, other] of lookalikes()) {
        await store.put(key, held)
        const swapped = await store.compareAndSwap(key, other, bytes('x'))
        same(swapped, false, `result of expecting a value that differs in ${difference}`)
        same(await store.compareAndSwap(key, held, bytes('x')), true, 'result of expecting the stored value')
      }
    },
  },
  {
    name: 'of many swaps in flight, exactly one wins',
    async run(t) {
      const key = t.key('/a')
      const swap = (n: number): Promise<boolean> =>
        t.with('compareAndSwap').compareAndSwap(key, null, bytes(`${n}`))
      const results = await Promise.all(Array.from({ length: 16 }, (_, n) => swap(n)))
      same(results.filter(Boolean).length, 1, 'number of winners')
      await t.expectValue(key, `${results.indexOf(true)}`, 'of the winner')
    },
  },
]

export const transactions: Case[] = [
  {
    name: 'a transaction sees its own writes, and others see them after commit',
    async run(t) {
      const before = await t.fill('/old')
      const transaction = t.with('transactions').transaction()
      same(await transaction.get(t.key('/old')), bytes('/old'), 'stored value')
      transaction.put(t.key('/new'), bytes('x'))
      transaction.delete(t.key('/old'))
      same(await transaction.get(t.key('/new')), bytes('x'), 'own write')
      same(await transaction.has(t.key('/old')), false, 'own delete')
      await t.expectContents(before, 'before commit')
      await transaction.commit()
      await t.expectContents([{ key: t.key('/new'), value: bytes('x') }], 'after commit')
    },
  },
  {
    name: 'a discarded transaction writes nothing',
    async run(t) {
      const transaction = t.with('transactions').transaction()
      transaction.put(t.key('/a'), bytes('x'))
      transaction.discard()
      await failure(() => transaction.commit(), 'commit after discard')
      await t.expectContents([], 'after discard')
    },
  },
  {
    name: 'a transaction conflicts, and writes nothing, when what it read has changed',
    async run(t) {
      await t.fill('/changed', '/deleted')
      const meddlers: Record<string, (key: Key) => Promise<unknown>> = {
        '/changed': (key) => t.store.put(key, bytes('other')),
        '/created': (key) => t.store.put(key, bytes('other')),
        '/deleted': (key) => t.store.delete(key),
      }
      for (const [path, meddle] of Object.entries(meddlers)) {
        const transaction = t.with('transactions').transaction()
        await transaction.has(t.key(path))
        transaction.put(t.key('/result'), bytes('x'))
        await meddle(t.key(path))
        await failure(() => transaction.commit(), `commit after ${path}`, 'ERR_CONFLICT')
        same(await t.store.has(t.key('/result')), false, 'presence of the write')
      }
    },
  },
  {
    name: 'a transaction conflicts when any byte of a value that it read has changed',
    async run(t) {
      const key = t.key('/a')
      for (const [difference, read, other] of lookalikes()) {
        await t.store.put(key, read)
        const transaction = t.with('transactions').transaction()
        await transaction.get(key)
        transaction.put(t.key('/result'), bytes('x'))
        await t.store.put(key, other)
        await failure(() => transaction.commit(), `commit after a change in ${difference}`, 'ERR_CONFLICT')
      }
    },
  },
]
