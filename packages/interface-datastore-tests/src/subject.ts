import {
  type Abilities,
  type AbilityMethods,
  type Datastore,
  Key,
  type KeyQuery,
  type Pair,
} from '@stowage/interface-datastore'
import { check, print, same } from './assert.js'
import { BULK, type SuiteOptions } from './options.js'

export type Hook =
  'breakStore' | 'countValueReads' | 'countOpenCursors' | 'breakWritesTo' | 'createSecondHandle'

export interface Case {
  name: string
  ability?: keyof Abilities
  hook?: Hook
  /** Stores so much that it gets a longer time limit. */
  isLarge?: boolean
  run(subject: Subject): Promise<void>
}

export interface Topic {
  name: string
  cases: Case[]
}

export const bytes = (text: string): Uint8Array => new TextEncoder().encode(text)
export const text = (value: Uint8Array): string => new TextDecoder().decode(value)
export const sleep = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms))

/** Bytes without a period, so that a piece that is lost, repeated or moved shows. */
export function noise(length: number): Uint8Array {
  const data = new Uint8Array(length)
  // This is the most that one call fills.
  for (let at = 0; at < length; at += 65_536) crypto.getRandomValues(data.subarray(at, at + 65_536))
  return data
}

export const keyOf = (result: Key | { key: Key }): Key => ('key' in result ? result.key : result)

// No test asks for one key this often in one loop, or for this many results.
const MAX_REPEATS = 10
const MAX_RESULTS = 2 * BULK.entries.most

/** The results of a loop. An endless one fails, since it may never let a timer fire. */
export async function all<T extends Key | { key: Key }>(items: AsyncIterable<T> | Iterable<T>): Promise<T[]> {
  const list: T[] = []
  const repeats = new Map<string, number>()
  for await (const item of items) {
    const key = print(keyOf(item))
    const count = (repeats.get(key) ?? 0) + 1
    repeats.set(key, count)
    check(count <= MAX_REPEATS, `the loop ends, but it gives ${key} again and again`)
    check(list.push(item) <= MAX_RESULTS, 'the loop ends')
  }
  return list
}

/** Compares lists whatever their order. */
export function sameSet(actual: unknown[], expected: unknown[], what: string): void {
  const sorted = (list: unknown[]): string[] => list.map(print).sort()
  same(sorted(actual), sorted(expected), what)
}

/** The store under test, with keys made to fit the shape that it declares. */
export class Subject {
  readonly store: Datastore
  readonly options: SuiteOptions
  /** Goes before every key, for a store that needs several segments. */
  readonly padding: string
  readonly bulk: { entries: number; bytes: number }

  constructor(store: Datastore, options: SuiteOptions) {
    this.store = store
    this.options = options
    this.padding = '/suite'.repeat(Math.max(0, (store.keyShape?.minSegments ?? 0) - 1))
    const { entries = BULK.entries.usual, bytes = BULK.bytes.usual } = options.bulk ?? {}
    this.bulk = { entries, bytes }
  }

  /** The store with the methods of the ability that the case asks for. */
  with<Ability extends keyof Abilities>(_: Ability): Datastore & AbilityMethods[Ability] {
    return this.store as Datastore & AbilityMethods[Ability]
  }

  readonly key = (path: string): Key => new Key(this.padding + path)

  /** A key that ends in raw bytes. */
  binaryKey(start: string, ...end: number[]): Key {
    return new Key(Uint8Array.from([...bytes(this.padding + start), ...end]))
  }

  fits(key: Key): boolean {
    const { minSegments = 0, maxBytes = Infinity, textOnly = false } = this.store.keyShape ?? {}
    const segments = key.toString() === '/' ? 0 : key.list().length
    const isText = new Key(key.toString()).equals(key)
    return segments >= minSegments && key.uint8Array().length <= maxBytes && (isText || !textOnly)
  }

  /** Pairs with the keys `/n/00000`, `/n/00001` and so on, in key order. */
  numbered(count: number): Pair[] {
    const digits = Math.max(5, String(count).length)
    return Array.from({ length: count }, (_, n) => ({
      key: this.key(`/n/${String(n).padStart(digits, '0')}`),
      value: bytes(`value ${n}`),
    }))
  }

  async load(pairs: Pair[]): Promise<Pair[]> {
    await all(this.store.putMany(pairs))
    // An endless listing has to fail here: a query that sorts it would fill the memory before its first result.
    await all(this.store.queryKeys({}))
    return pairs
  }

  /** Stores each path with itself as its value. */
  fill(...paths: string[]): Promise<Pair[]> {
    return this.load(paths.map((path) => ({ key: this.key(path), value: bytes(path) })))
  }

  async expectValue(key: Key, value: Uint8Array | string, when: string): Promise<void> {
    same(await this.store.get(key), typeof value === 'string' ? bytes(value) : value, `value ${when}`)
  }

  async expectContents(pairs: Pair[], when: string): Promise<void> {
    sameSet(await all(this.store.query({})), pairs, `contents ${when}`)
  }

  /** Checks that a query gives exactly these pairs, without printing their values, which may be large. */
  async expectLargeContents(pairs: Pair[], when: string): Promise<void> {
    const found = await all(this.store.query({}))
    sameSet(found.map(keyOf), pairs.map(keyOf), `keys ${when}`)
    const values = new Map(pairs.map(({ key, value }) => [print(key), value]))
    for (const { key, value } of found) same(value, values.get(print(key)), `value of ${key} ${when}`)
  }

  /** Checks that `query` and `queryKeys` both give the paths: in this order, if the query has one. */
  async expectPaths(
    query: Omit<KeyQuery, 'filters' | 'orders'> & { orders?: Order[] },
    paths: string[],
  ): Promise<void> {
    const compare = query.orders ? same : sameSet
    const expected = paths.map(this.key)
    compare(await all(this.store.queryKeys(query)), expected, `result of queryKeys(${print(query)})`)
    const keys = (await all(this.store.query(query))).map(({ key }) => key)
    compare(keys, expected, `result of query(${print(query)})`)
  }
}

type Order = (a: Key | Pair, b: Key | Pair) => number
