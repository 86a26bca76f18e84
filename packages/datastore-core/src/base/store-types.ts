import type { Abilities, Change, Key, KeyShape } from '@stowage/interface-datastore'

export type Awaitable<T> = T | Promise<T>

/** What a store tells `BaseDatastore` about itself. */
export interface StoreTraits {
  abilities?: Abilities | undefined
  keyShape?: KeyShape | undefined
  /** How errors refer to the store. The default is the name of its class. */
  label?: string | undefined
  /** Whether calls are refused outside `open()` and `close()`. The default is whether `_open` is defined. */
  needsOpen?: boolean | undefined
  /** Refuses every write with `ReadOnlyError`. */
  readOnly?: boolean | undefined
  /**
   * How many groups of one `putMany` or `deleteMany` may be in `_write` at once, from 1 (the default) to 7.
   * Above 1, the buffers of a group that has been written are filled again, and `getMany` reads ahead.
   */
  groupsAtOnce?: number | undefined
  /** A group of `putMany` or `deleteMany` is cut so that its keys and values stay within this. A batch is never cut. */
  maxGroupBytes?: number | undefined
}

/** A put, or a delete if `value` is `null`. As a condition, what a key must hold, or `null` for absent. */
export interface Write {
  key: Key
  value: Uint8Array | null
}

/** What `_iterate` yields. Leave `value` out and the base reads it, if it is needed at all. */
export interface Entry {
  key: Key
  value?: Uint8Array
}

export interface Selection {
  prefix?: string
  under?: Key
  range?: { gt?: Key; gte?: Key; lt?: Key; lte?: Key }
}

/** The part of a query that a store can use to read less. The base drops entries outside the bounds. */
export interface Scan {
  /** The lower bound, inclusive, to compare with `key.toString('latin1')`. */
  start: string
  /** The upper bound, exclusive. */
  end: string
  /** The conditions that the bounds come from, as the caller gave them. */
  selection: Selection
  /** The order that the store must keep. Only set for a store that can keep one. */
  order?: 'ascending' | 'descending'
  /** No value is needed, so none should be read. */
  keysOnly: boolean
  /** No more than this many entries within the bounds are needed. */
  limit?: number
}

export interface ChangeListener {
  /** The change's value becomes the watcher's own. */
  change(change: Change): void
  /** Ends the watch with an error. */
  fail(error: unknown): void
}
