import type { Key, Pair, Source } from '@stowage/interface-datastore'
import { check, failure, promptly, same } from '../assert.js'
import { all, bytes, type Case, type Subject, sleep, type Topic } from '../subject.js'

const MAX_READ_AHEAD = 2048

async function* asyncOf<T>(items: Iterable<T>): AsyncGenerator<T> {
  yield* items
}

async function* keysOf(pairs: Source<Pair>): AsyncGenerator<Key> {
  for await (const { key } of pairs) yield key
}

/** The three calls, each fed with pairs. */
const CALLS: Record<string, (t: Subject, pairs: Source<Pair>) => AsyncIterable<Key | Pair>> = {
  putMany: (t, pairs) => t.store.putMany(pairs),
  getMany: (t, pairs) => t.store.getMany(keysOf(pairs)),
  deleteMany: (t, pairs) => t.store.deleteMany(keysOf(pairs)),
}

const forEachCall = Object.entries(CALLS).flatMap(([method, call]): Case[] => [
  {
    name: `${method} reads a bounded way ahead, and closes its source when the loop is left`,
    async run(t) {
      const pairs = await t.load(t.numbered(8))
      let pulled = 0
      let closed = false
      async function* source(): AsyncGenerator<Pair> {
        try {
          while (pulled < 2 * MAX_READ_AHEAD) yield pairs[pulled++ % pairs.length] as Pair
        } finally {
          closed = true
        }
      }
      for await (const _ of call(t, source())) {
        await sleep(50)
        break
      }
      await sleep(10)
      check(
        pulled > 0 && pulled <= MAX_READ_AHEAD,
        `at most ${MAX_READ_AHEAD} items are read ahead, not ${pulled}`,
      )
      check(closed, 'the source is closed')
    },
  },
  {
    name: `${method} answers a source that waits for each result`,
    async run(t) {
      const pairs = await t.load(t.numbered(4))
      let answer = (): void => {}
      async function* source(): AsyncGenerator<Pair> {
        for (const pair of pairs) {
          const answered = new Promise<void>((resolve) => {
            answer = resolve
          })
          yield pair
          await answered
        }
      }
      let results = 0
      const consume = async (): Promise<void> => {
        for await (const _ of call(t, source())) {
          results++
          answer()
        }
      }
      await promptly(consume(), method)
      same(results, pairs.length, 'number of results')
    },
  },
  {
    name: `${method} serves the items before its source fails, and then passes the error on`,
    async run(t) {
      const pairs = await t.load(t.numbered(3))
      const thrown = new Error('the source failed')
      async function* source(): AsyncGenerator<Pair> {
        yield* pairs
        throw thrown
      }
      let results = 0
      const error = await failure(async () => {
        for await (const _ of call(t, source())) results++
      }, method)
      check(error === thrown, `the source's own error comes out, not ${error}`)
      same(results, pairs.length, 'number of results')
    },
  },
])

export const streams: Topic = {
  name: 'putMany, getMany and deleteMany',
  cases: [
    ...Object.entries({ 'an array': <T>(items: T[]): Source<T> => items, 'an async iterable': asyncOf }).map(
      ([kind, sourceOf]): Case => ({
        name: `results come in the order of ${kind}`,
        async run(t) {
          const ascending = t.numbered(300)
          const pairs = ascending.map((_, n) => ascending[(n * 7) % ascending.length] as Pair)
          const keys = pairs.map(({ key }) => key)
          same(await all(t.store.putMany(sourceOf(pairs))), keys, 'result of putMany')
          same(await all(t.store.getMany(sourceOf(keys))), pairs, 'result of getMany')
          same(await all(t.store.deleteMany(sourceOf(keys.slice(1)))), keys.slice(1), 'result of deleteMany')
          await t.expectContents(pairs.slice(0, 1), 'after deleteMany')
        },
      }),
    ),
    {
      name: 'an empty source gives no results',
      async run(t) {
        for (const [method, call] of Object.entries(CALLS))
          same(await all(call(t, [])), [], `result of ${method}`)
      },
    },
    {
      name: 'a key is yielded only once its write has taken effect',
      async run(t) {
        const pairs = t.numbered(20)
        for await (const key of t.store.putMany(pairs)) check(await t.store.has(key), `${key} is stored`)
        for await (const key of t.store.deleteMany(keysOf(pairs)))
          check(!(await t.store.has(key)), `${key} is gone`)
      },
    },
    {
      name: 'putMany yields a repeated key each time, and its last value wins',
      async run(t) {
        const pairs = ['x'.repeat(50_000), 'second', 'last'].map((value) => ({
          key: t.key('/a'),
          value: bytes(value),
        }))
        same(await all(t.store.putMany(pairs)), [t.key('/a'), t.key('/a'), t.key('/a')], 'result of putMany')
        await t.expectValue(t.key('/a'), 'last', 'after putMany')
      },
    },
    {
      name: 'getMany yields the pairs before an absent key, and then rejects',
      async run(t) {
        const pairs = await t.fill('/a', '/b', '/d')
        const results: Pair[] = []
        const read = async (): Promise<void> => {
          for await (const pair of t.store.getMany(['/a', '/b', '/c', '/d'].map(t.key))) results.push(pair)
        }
        await failure(read, 'getMany', 'ERR_NOT_FOUND')
        same(results, pairs.slice(0, 2), 'pairs before the absent key')
      },
    },
    {
      name: 'deleteMany yields absent keys too',
      async run(t) {
        await t.fill('/a')
        const keys = ['/absent', '/a', '/a'].map(t.key)
        same(await all(t.store.deleteMany(keys)), keys, 'result of deleteMany')
        await t.expectContents([], 'after deleteMany')
      },
    },
    ...forEachCall,
  ],
}
