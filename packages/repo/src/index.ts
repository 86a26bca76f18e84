export { LockExistsError, QuotaExceededError } from '@stowage/interface-datastore'
export type { RepoApiAddr } from './api-addr.js'
export type { CidLike } from './block-keys.js'
export type { Block, Blocks, DeleteOptions, PutOptions } from './blocks.js'
export type { ConfigPath } from './config/config-path.js'
export type { Config } from './config/json.js'
export type { RepoConfig } from './config/repo-config.js'
export type { Hasher } from './dag/hashes.js'
export type { Codec } from './dag/links.js'
export {
  BlockPinnedError,
  BrokenDagError,
  DamagedBlockError,
  InvalidCidError,
  InvalidConfigError,
  InvalidRepoVersionError,
  KeyExistsError,
  MoveFailedError,
  RepoExistsError,
  RepoNotInitializedError,
  SpecMismatchError,
  UnknownRootsError,
  UnsupportedDatastoreError,
} from './errors.js'
export type { GcOptions, GcProgress } from './gc/collect.js'
export type { Hold, HoldOptions } from './gc/hold.js'
export type { Keystore } from './keystore.js'
export type { HeldLock, RepoLock } from './lock/repo-lock.js'
export type { ConvertOptions } from './moving/convert-plan.js'
export type { LeftOut, MoveOptions, MoveProgress } from './moving/copy.js'
export type { HeliaImportOptions } from './moving/helia.js'
export type { RepoOptions } from './options.js'
export type { Pin, PinQuery } from './pins/list-pins.js'
export type { PinOptions } from './pins/pin-options.js'
export type { Pins, UnpinOptions } from './pins/pins.js'
export { Repo } from './repo.js'
export type { RepoSpec } from './spec.js'
export type { RepoStat } from './stat.js'
export type { StorageBackend, StorageBackends } from './stores/backends.js'
export type { Damage, VerifyOptions } from './verify.js'
export type { RepoVersion } from './version.js'
