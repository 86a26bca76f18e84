import type { Key, KeyLike } from './key.js'
import type { KeyQuery, Pair, Query } from './query.js'

export interface AbortOptions {
  /** Rejects the call with an `AbortError`. A write that had already begun may still take effect. */
  signal?: AbortSignal | undefined
}

export type Source<Item> = Iterable<Item> | AsyncIterable<Item>

/** Writes that reach the store on `commit`, in call order. They are atomic where `atomicBatch` is declared. */
export interface Batch {
  put(key: KeyLike, value: Uint8Array): void
  delete(key: KeyLike): void
  /** Empties the batch, which can then be used again. After a failure the writes are still in it. */
  commit(options?: AbortOptions): Promise<void>
}

/** What a store can do beyond the contract. `supports` turns a declaration into typed methods. */
export interface Abilities {
  /** Queries come in `byKey` order by default, and stream in either key order. */
  ordered?: boolean | undefined
  /** A batch is applied whole or not at all. No query sees a part of one, except between its pages on IndexedDB. */
  atomicBatch?: boolean | undefined
  diskUsage?: boolean | undefined
  check?: boolean | undefined
  scrub?: boolean | undefined
  collectGarbage?: boolean | undefined
  expiry?: boolean | undefined
  compareAndSwap?: boolean | undefined
  transactions?: boolean | undefined
  watch?: boolean | undefined
  quickCount?: boolean | undefined
  statEntry?: boolean | undefined
  writeProfile?: boolean | undefined
  storageFolders?: boolean | undefined
}

/** Declared by a store that cannot take every key. It refuses what it cannot take with `InvalidKeyError`. */
export interface KeyShape {
  /** Keys need at least this many segments. `/` has none. */
  minSegments?: number | undefined
  /** Keys of up to this many bytes are taken. Longer ones may be refused. */
  maxBytes?: number | undefined
  /** Keys must be valid UTF-8. */
  textOnly?: boolean | undefined
  /** A `prefix` of one segment names that segment in full: `/a` matches `/a/x`, but not `/ab/x`. */
  partitioned?: boolean | undefined
}

/**
 * The contract that every store keeps.
 *
 * Writes to one key take effect in call order, and a reader sees a whole old or new value. Leaving a loop
 * early frees what it held.
 */
export interface Datastore extends AsyncDisposable {
  readonly abilities?: Readonly<Abilities>
  readonly keyShape?: Readonly<KeyShape>

  /** Can be repeated, also after `close`. A store that holds no resource works without it. */
  open(): Promise<void>
  /** Waits for work in flight. Can be repeated. */
  close(): Promise<void>

  /** Once this has resolved, the caller may reuse `value`. */
  put(key: KeyLike, value: Uint8Array, options?: AbortOptions): Promise<Key>
  /** The result is the caller's own. Rejects with `NotFoundError` only when the key is absent. */
  get(key: KeyLike, options?: AbortOptions): Promise<Uint8Array>
  /** A failure rejects; it is never `false`. */
  has(key: KeyLike, options?: AbortOptions): Promise<boolean>
  /** The value's length in bytes. Rejects with `NotFoundError` only when the key is absent. */
  getSize(key: KeyLike, options?: AbortOptions): Promise<number>
  /** An absent key is fine. */
  delete(key: KeyLike, options?: AbortOptions): Promise<void>

  /** Yields each key once it is stored, in source order, with bounded read-ahead. Runs as it is iterated. */
  putMany(pairs: Source<{ key: KeyLike; value: Uint8Array }>, options?: AbortOptions): AsyncIterable<Key>
  /** Yields in source order, and rejects with `NotFoundError` on reaching an absent key. */
  getMany(keys: Source<KeyLike>, options?: AbortOptions): AsyncIterable<Pair>
  /** Yields each key once it is gone, in source order. Runs as it is iterated. */
  deleteMany(keys: Source<KeyLike>, options?: AbortOptions): AsyncIterable<Key>
  batch(): Batch

  query(query: Query & { keysOnly: true }, options?: AbortOptions): AsyncIterable<{ key: Key }>
  query(query: Query, options?: AbortOptions): AsyncIterable<Pair>
  /** Reads no values. */
  queryKeys(query: KeyQuery, options?: AbortOptions): AsyncIterable<Key>

  /** Once this has resolved, all writes acknowledged before it are durable. */
  sync(options?: AbortOptions): Promise<void>
}
