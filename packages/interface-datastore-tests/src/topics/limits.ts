// A store may have limits. Past one it has to refuse, and never to cut a write short and call it done.
import { Key, type Pair, supports } from '@stowage/interface-datastore'
import { check, failure, isAccepted, print, same } from '../assert.js'
import { all, bytes, type Case, keyOf, noise, type Subject, sameSet, type Topic } from '../subject.js'

const KIB = 1024
const MIB = 1024 * KIB

// Every store has to take these.
const REQUIRED_VALUE_BYTES = 256 * KIB
const REQUIRED_KEY_BYTES = 300

// A store that splits values goes wrong at an exact size, and one that cuts them just past it.
const VALUE_SIZES = [255, 256, 4 * KIB, 8000, 8 * KIB, 65_535, 64 * KIB, 64 * KIB + 1, 128 * KIB].concat([
  400 * KIB + 1,
  512 * KIB + 1,
  1_000_000,
  MIB,
  MIB + 1,
  2 * MIB + 1,
  4 * MIB + 1,
])
const KEY_LENGTHS = [64, 65, 128, 129, 255, 256, 257, 513, 1001, 1024, 1025, 2049, 4097, 8193, 65_537]

interface Writer {
  put(key: Key, value: Uint8Array): unknown
  delete(key: Key): unknown
  commit(): Promise<void>
}

/** Values that every store has to take, which come to `bulk.bytes` together. */
function heavyPairs(t: Subject): Pair[] {
  const size = 250_000
  return t.numbered(Math.ceil(t.bulk.bytes / size)).map(({ key }) => ({ key, value: noise(size) }))
}

/** Puts the pairs in one commit, and deletes them in another. After a refusal it goes on with half of them. */
async function expectWholeOrRefused(
  t: Subject,
  pairs: Pair[],
  begin: () => Writer,
  isAtomic: boolean,
): Promise<void> {
  const keys = pairs.map(keyOf)
  const commit = (write: (writer: Writer, pair: Pair) => unknown): Promise<boolean> =>
    isAccepted(() => {
      const writer = begin()
      for (const pair of pairs) write(writer, pair)
      return writer.commit()
    })
  const storedKeys = (): Promise<Key[]> => all(t.store.queryKeys({}))

  if (await commit((writer, { key, value }) => writer.put(key, value))) {
    await t.expectLargeContents(pairs, `after a commit of ${pairs.length} puts`)
    if (await commit((writer, { key }) => writer.delete(key)))
      return same(await storedKeys(), [], `keys after a commit of ${pairs.length} deletes`)
    if (isAtomic) sameSet(await storedKeys(), keys, `keys after ${pairs.length} deletes were refused`)
  } else if (isAtomic) same(await storedKeys(), [], `keys after ${pairs.length} puts were refused`)

  check(pairs.length > 1, 'a commit of one write is accepted')
  await all(t.store.deleteMany(await storedKeys()))
  await expectWholeOrRefused(t, pairs.slice(0, Math.ceil(pairs.length / 2)), begin, isAtomic)
}

const commits = Object.entries({
  'thousands of writes': (t: Subject) => t.numbered(t.bulk.entries),
  'many megabytes': heavyPairs,
}).flatMap(([size, pairsFor]): Case[] => [
  {
    name: `a batch of ${size} is applied whole, or refused`,
    run: (t) => expectWholeOrRefused(t, pairsFor(t), () => t.store.batch(), supports(t.store, 'atomicBatch')),
  },
  {
    name: `a transaction of ${size} is applied whole, or refused`,
    ability: 'transactions',
    run: (t) => expectWholeOrRefused(t, pairsFor(t), () => t.with('transactions').transaction(), true),
  },
])

const cases: Case[] = [
  {
    name: 'a value of any size comes back whole, or is refused and leaves the old one',
    async run(t) {
      const key = t.key('/a')
      const source = noise(t.bulk.bytes + 1)
      let held = bytes('old')
      await t.store.put(key, held)
      for (const size of [...VALUE_SIZES.filter((size) => size < t.bulk.bytes), t.bulk.bytes + 1]) {
        const value = source.subarray(-size)
        const accepted = await isAccepted(() => t.store.put(key, value))
        check(accepted || size > REQUIRED_VALUE_BYTES, `a value of ${size} bytes is accepted`)
        if (accepted) held = value
        const when = `after a put of ${size} bytes was ${accepted ? 'accepted' : 'refused'}`
        await t.expectValue(key, held, when)
        same(await t.store.getSize(key), held.length, `size ${when}`)
      }
      same((await all(t.store.getMany([key])))[0]?.value, held, 'value from getMany')
      await t.expectLargeContents([{ key, value: held }], 'from a query')

      // A batch and putMany often reach the storage by another path than put.
      const writes = {
        putMany: (value: Uint8Array) => all(t.store.putMany([{ key, value }])),
        'a batch': (value: Uint8Array) => {
          const batch = t.store.batch()
          batch.put(key, value)
          return batch.commit()
        },
      }
      for (const [method, write] of Object.entries(writes)) {
        const value = held.toReversed()
        if (await isAccepted(() => write(value))) held = value
        await t.expectValue(key, held, `after ${held.length} bytes went through ${method}`)
      }
    },
  },
  {
    name: 'long keys that differ in their last byte have separate entries, or are refused',
    async run(t) {
      const stored: Pair[] = []
      const { maxBytes } = t.store.keyShape ?? {}
      for (const length of KEY_LENGTHS) {
        for (const last of 'xy') {
          const key = new Key(`${t.padding}/`.padEnd(length - 1, 'k') + last)
          const value = bytes(`${length}${last}`)
          if (await isAccepted(() => t.store.put(key, value))) stored.push({ key, value })
          else check(length > (maxBytes ?? REQUIRED_KEY_BYTES), `a key of ${length} bytes is accepted`)
        }
      }
      for (const { key, value } of stored)
        await t.expectValue(key, value, `of a key of ${key.uint8Array().length} bytes`)
      await t.expectContents(stored, 'after putting long keys')
    },
  },
  ...commits,
  {
    name: 'putMany, getMany and queries carry many megabytes whole',
    async run(t) {
      const pairs = heavyPairs(t)
      if (!(await isAccepted(() => all(t.store.putMany(pairs)))))
        for (const { key, value } of pairs) await t.store.put(key, value)
      await t.expectLargeContents(pairs, 'after putMany')
      const read = await all(t.store.getMany(pairs.map(keyOf)))
      same(read.map(keyOf), pairs.map(keyOf), 'keys from getMany')
      for (const [at, { key, value }] of read.entries())
        same(value, pairs[at]?.value, `value of ${print(key)} from getMany`)
    },
  },
  {
    name: 'a transaction conflicts over the last of many keys that it read, or is refused',
    ability: 'transactions',
    async run(t) {
      const keys = t.numbered(Math.ceil(t.bulk.entries / 10)).map(keyOf)
      const transaction = t.with('transactions').transaction()
      for (const key of keys) if (!(await isAccepted(() => transaction.has(key)))) return
      transaction.put(t.key('/result'), bytes('x'))
      const changed = { key: keys.at(-1) as Key, value: bytes('other') }
      await t.store.put(changed.key, changed.value)
      const error = await failure(() => transaction.commit(), 'commit')
      if (error.code !== 'ERR_CONFLICT') await isAccepted(() => Promise.reject(error))
      await t.expectContents([changed], 'after the conflict')
    },
  },
]

export const limits: Topic = {
  name: 'limits',
  cases: cases.map((test) => ({ ...test, isLarge: true })),
}
