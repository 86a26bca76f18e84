import type { AbortOptions, Batch, Datastore, Key } from '@stowage/interface-datastore'
import type { StoreTraits, Write } from './store-types.js'

/** How a store takes the groups of a `putMany` or `deleteMany`. */
export type Grouping = Required<Pick<StoreTraits, 'groupsAtOnce' | 'maxGroupBytes'>>

/** What a wrapper can ask of a store that extends the base, beyond the contract. */
export interface Internals {
  readonly grouping: Grouping
  /** Like `getMany`, but an absent key gives `undefined` rather than end the read. */
  readMany(keys: Key[], options: AbortOptions): Promise<Array<Uint8Array | undefined>>
  /** The same for `getSize`. */
  sizeMany(keys: Key[], options: AbortOptions): Promise<Array<number | undefined>>
  /** The same for one key. It may throw rather than reject. */
  findSize(key: Key, options: AbortOptions | undefined): Promise<number | undefined>
  /** Like `batch`, but it copies no value, so it is only for values that nobody changes any more. */
  borrowingBatch(): Batch
  /** The same for writes that are ready, and among which no key comes twice. */
  writeDistinct(writes: Write[], options: AbortOptions): Promise<void>
  /** The commit of a transaction: all of the writes, if each key of `conditions` has that value. */
  writeIf(conditions: Write[], writes: Write[], options: AbortOptions | undefined): Promise<boolean>
  /** Resolves when the writes begun so far have really ended, aborted ones included. */
  writesEnded(): Promise<void>
}

export const internalsOf = new WeakMap<Datastore, Internals>()

/** The grouping that suits all of some stores, for a store that passes its groups on to them. */
export function groupingOf(stores: readonly Datastore[]): Grouping {
  const each = stores.map((store) => internalsOf.get(store)?.grouping)
  return {
    groupsAtOnce: each.length === 0 ? 1 : Math.min(...each.map((one) => one?.groupsAtOnce ?? 1)),
    maxGroupBytes: Math.min(...each.map((one) => one?.maxGroupBytes ?? Infinity)),
  }
}

/** For a store that extends the base and has transactions. Unlike a transaction, it needs no read of each key. */
export const writeIf = (
  store: Datastore,
  conditions: Write[],
  writes: Write[],
  options: AbortOptions,
): Promise<boolean> => (internalsOf.get(store) as Internals).writeIf(conditions, writes, options)
