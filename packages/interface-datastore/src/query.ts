import { bytesOf, type Key, type KeyLike } from './key.js'

export interface Pair {
  key: Key
  value: Uint8Array
}

/** Bounds on whole-key bytes. */
export interface KeyRange {
  gt?: KeyLike | undefined
  gte?: KeyLike | undefined
  lt?: KeyLike | undefined
  lte?: KeyLike | undefined
}

/** Picks the keys that meet every condition given. */
export interface KeySelector {
  /** Text that the key starts with: `/foo` matches `/foo`, `/foo/x` and `/foobar`. */
  prefix?: string | undefined
  /** A key whose strict descendants are wanted: `/foo` matches `/foo/x` alone. */
  under?: KeyLike | undefined
  range?: KeyRange | undefined
}

/** The selector is applied first, then `filters`, `orders`, `offset` and `limit`. */
export interface QueryOf<Item> extends KeySelector {
  filters?: ReadonlyArray<(item: Item) => boolean> | undefined
  /** Comparators. The first is the primary, and ties that remain go by key. */
  orders?: ReadonlyArray<(a: Item, b: Item) => number> | undefined
  offset?: number | undefined
  /** The most results wanted; 0 gives none. */
  limit?: number | undefined
}

export interface Query extends QueryOf<Pair> {
  /** Leaves values out of the results. Filters and orders still see them. */
  keysOnly?: boolean | undefined
}

export type KeyQuery = QueryOf<Key>

/** An order of keys or pairs that a store can recognise, and serve without sorting. */
export interface KeyOrder {
  (a: KeyLike | { key: KeyLike }, b: KeyLike | { key: KeyLike }): -1 | 0 | 1
  readonly keyOrder: 'ascending' | 'descending'
}

function compare(a: KeyLike | { key: KeyLike }, b: KeyLike | { key: KeyLike }): -1 | 0 | 1 {
  const left = bytesOf('key' in a ? a.key : a)
  const right = bytesOf('key' in b ? b.key : b)
  if (left === right) return 0
  return left < right ? -1 : 1
}

/** Orders by whole-key bytes, so `/a-b` comes before `/a/b`. Streams on ordered stores. */
export const byKey: KeyOrder = Object.assign(compare, { keyOrder: 'ascending' } as const)

/** The reverse of `byKey`. Streams on ordered stores. */
export const byKeyDescending: KeyOrder = Object.assign((...[a, b]: Parameters<KeyOrder>) => compare(b, a), {
  keyOrder: 'descending',
} as const)
