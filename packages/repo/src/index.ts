export type { BlockFormats, CidLike, Codec, DagSize, Hasher } from '@stowage/dag'
export { BrokenDagError, DamagedBlockError, InvalidCidError } from '@stowage/dag'
export type { Shard } from '@stowage/datastore-core'
export { InvalidConfigError } from '@stowage/datastore-core/internal'
export type {
  AbortOptions,
  Batch,
  Datastore,
  KeyLike,
  KeyQuery,
  KeyRange,
  Pair,
  Query,
  Source,
} from '@stowage/interface-datastore'
export {
  AbortError,
  CloseFailedError,
  ConflictError,
  DatastoreError,
  DeleteFailedError,
  GetFailedError,
  HasFailedError,
  InvalidKeyError,
  InvalidParametersError,
  InvalidValueError,
  Key,
  LockExistsError,
  NotFoundError,
  NotOpenError,
  NotSupportedError,
  OpenFailedError,
  OperationFailedError,
  PutFailedError,
  QuotaExceededError,
  ReadOnlyError,
  UnknownOutcomeError,
} from '@stowage/interface-datastore'
export { CID } from 'multiformats/cid'
export type { BackupResult } from './backup/backup-result.js'
export type { Block, Blocks, DeleteOptions, PutOptions } from './blocks/block-types.js'
export type { ConfigPath } from './config/config-path.js'
export type { Config } from './config/json.js'
export type { RepoConfig } from './config/repo-config.js'
export {
  BlockPinnedError,
  InvalidRepoVersionError,
  KeyExistsError,
  MoveFailedError,
  RepoExistsError,
  RepoNotInitializedError,
  SpecMismatchError,
  UnknownRootsError,
  UnsupportedDatastoreError,
} from './errors.js'
export type { RepoApiAddr } from './files/api-addr.js'
export type { RepoVersion } from './files/version.js'
export type { AutoGcOptions } from './gc/auto-gc.js'
export type { GcOptions, GcProgress } from './gc/collect.js'
export type { InitOptions } from './lifecycle/init.js'
export type { RepoOptions, SharedOptions } from './lifecycle/options.js'
export type { HeldLock, RepoLock } from './lock/repo-lock.js'
export type { ConvertOptions, ConvertTarget } from './moving/convert-plan.js'
export type { LeftOut, MoveOptions, MoveProgress } from './moving/copy.js'
export type { CopyToOptions } from './moving/copy-repo.js'
export type { HeliaImportOptions } from './moving/helia.js'
export type { PinOptions } from './pinning/pin-options.js'
export type { Pins, UnpinOptions } from './pinning/pins.js'
export type { Pin, PinQuery } from './pins/list-pins.js'
export type { Tag } from './pins/tag-format.js'
export type { Quota } from './quota/quota.js'
export { Repo } from './repo.js'
export type { Hold, HoldOptions } from './retention/hold.js'
export type { DagStat, PinSizes } from './space/dag-stat.js'
export type { StorageBackend, StorageBackends } from './stores/backends.js'
export type { Keystore } from './stores/keystore.js'
export type { RepoSpec } from './stores/spec-file.js'
export type { RepoStat } from './stores/stat.js'
export type { StoreSettings } from './stores/store-kinds.js'
export type { DeleteTagOptions, SetTagOptions, Tags } from './tags/tags.js'
export type { Damage } from './verify/damage.js'
export type { VerifyOptions } from './verify/verify.js'
