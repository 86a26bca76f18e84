export {
  type AbilityMethods,
  type Change,
  type StorageFolder,
  supports,
  type Transaction,
  type WriteProfile,
} from './abilities.js'
export type { Abilities, AbortOptions, Batch, Datastore, KeyShape, Source } from './datastore.js'
export * from './errors.js'
export { Key, type KeyEncoding, type KeyLike } from './key.js'
export {
  byKey,
  byKeyDescending,
  type KeyOrder,
  type KeyQuery,
  type KeyRange,
  type KeySelector,
  type Pair,
  type Query,
  type QueryOf,
} from './query.js'
