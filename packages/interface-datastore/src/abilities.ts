import type { Abilities, AbortOptions, Datastore } from './datastore.js'
import type { Key, KeyLike } from './key.js'
import type { KeySelector } from './query.js'

/** Reads see the transaction's own writes; nobody else sees those before `commit`. */
export interface Transaction {
  get(key: KeyLike, options?: AbortOptions): Promise<Uint8Array>
  has(key: KeyLike, options?: AbortOptions): Promise<boolean>
  put(key: KeyLike, value: Uint8Array): void
  delete(key: KeyLike): void
  /**
   * Applies all writes or none, and ends the transaction. Rejects with `ConflictError` when a key that
   * was read no longer holds what was read.
   */
  commit(options?: AbortOptions): Promise<void>
  /** Ends the transaction without writing. Does nothing after `commit`. */
  discard(): void
}

export type Change = { type: 'put'; key: Key; value: Uint8Array } | { type: 'delete'; key: Key }

/** What a put takes, for a caller that has to stay within a limit. */
export interface WriteProfile {
  /** The most bytes that a put adds to `diskUsage` beyond the length of its value. */
  usageOverhead: number
  /** The same for the space that it takes on the disk. */
  diskOverhead: number
  /** Whether a value that replaces one of the same length takes no more room. */
  reusesSpace: boolean
  /** Whether values may lie in a `SharedArrayBuffer`, and are written faster if they do. */
  sharedMemory: boolean
}

export interface StorageFolder {
  /** An absolute path. */
  path: string
  /** The format of its files, by its name in Kubo's config if it has one: `'flatfs'`, `'levelds'`. */
  format: string
}

/** The methods that come with each ability. */
export interface AbilityMethods extends Record<keyof Abilities, unknown> {
  diskUsage: {
    /** The bytes that the store takes up where it keeps its data. */
    diskUsage(options?: AbortOptions): Promise<number>
  }
  check: {
    /** Rejects if the store is damaged. Changes nothing. */
    check(options?: AbortOptions): Promise<void>
  }
  scrub: {
    /** Mends what it can without losing data, and rejects if damage remains. */
    scrub(options?: AbortOptions): Promise<void>
  }
  collectGarbage: {
    /** Frees space that no entry uses. */
    collectGarbage(options?: AbortOptions): Promise<void>
  }
  expiry: {
    /** The entry is absent once `ttl` milliseconds, perhaps rounded up, have passed. `put` ends an expiry. */
    putWithTtl(key: KeyLike, value: Uint8Array, ttl: number, options?: AbortOptions): Promise<Key>
    /** Rejects with `NotFoundError` when the key is absent. */
    setTtl(key: KeyLike, ttl: number, options?: AbortOptions): Promise<void>
    /** `undefined` for an entry that does not expire. Rejects with `NotFoundError` when the key is absent. */
    getExpiration(key: KeyLike, options?: AbortOptions): Promise<Date | undefined>
  }
  compareAndSwap: {
    /** Stores `next` only if the key holds `expected`, and tells whether it did. `null` stands for absent. */
    compareAndSwap(
      key: KeyLike,
      expected: Uint8Array | null,
      next: Uint8Array | null,
      options?: AbortOptions,
    ): Promise<boolean>
  }
  transactions: {
    transaction(): Transaction
  }
  watch: {
    /** Resolves once watching has begun. Yields every later change to the selected keys, in order per key. */
    watch(selector: KeySelector, options?: AbortOptions): Promise<AsyncIterable<Change>>
  }
  quickCount: {
    /** The number of entries and their `diskUsage`, from figures that the store keeps. */
    quickCount(options?: AbortOptions): Promise<{ entries: number; bytes: number; estimated: boolean }>
  }
  statEntry: {
    /** The length of a key's value, and when it was last put. Rejects with `NotFoundError` when the key is absent. */
    statEntry(key: KeyLike, options?: AbortOptions): Promise<{ size: number; modified: Date }>
  }
  writeProfile: {
    /** Answers also while the store is closed. */
    writeProfile(): WriteProfile
  }
  storageFolders: {
    /** The folders on this machine in which the store keeps entries. Answers also while the store is closed. */
    storageFolders(): StorageFolder[]
  }
}

/** A wrapper that is older than these may copy them from the store beneath, and lack their methods. */
const ONLY_WITH_METHOD: string[] = ['quickCount', 'statEntry', 'writeProfile', 'storageFolders']

/** Tells whether a store declares an ability, and gives it that ability's methods in TypeScript. */
export function supports<Store extends Datastore, Ability extends keyof Abilities>(
  store: Store,
  ability: Ability,
): store is Store & AbilityMethods[Ability] & { readonly abilities: Record<Ability, true> } {
  return store.abilities?.[ability] === true && (!ONLY_WITH_METHOD.includes(ability) || ability in store)
}
