import type { Key } from './key.js'

/** The base of every error that a store raises. Match on `code`: it holds across copies of this package. */
export abstract class DatastoreError extends Error {
  abstract readonly code: string
}

/** The key is absent. A failure to find out is never reported as this. */
export class NotFoundError extends DatastoreError {
  override readonly name = 'NotFoundError'
  readonly code = 'ERR_NOT_FOUND'
}

/** The call's signal was aborted; `cause` is the signal's reason. An aborted write may still take effect. */
export class AbortError extends DatastoreError {
  override readonly name = 'AbortError'
  readonly code = 'ERR_ABORTED'
}

export class OpenFailedError extends DatastoreError {
  override readonly name = 'OpenFailedError'
  readonly code = 'ERR_OPEN_FAILED'
}

export class CloseFailedError extends DatastoreError {
  override readonly name = 'CloseFailedError'
  readonly code = 'ERR_CLOSE_FAILED'
}

export class PutFailedError extends DatastoreError {
  override readonly name = 'PutFailedError'
  readonly code = 'ERR_PUT_FAILED'
  /** Of a group of writes, those not known to have been applied, where the store can tell. */
  declare readonly keys?: readonly Key[]
}

export class GetFailedError extends DatastoreError {
  override readonly name = 'GetFailedError'
  readonly code = 'ERR_GET_FAILED'
}

export class HasFailedError extends DatastoreError {
  override readonly name = 'HasFailedError'
  readonly code = 'ERR_HAS_FAILED'
}

export class DeleteFailedError extends DatastoreError {
  override readonly name = 'DeleteFailedError'
  readonly code = 'ERR_DELETE_FAILED'
  /** As in `PutFailedError`. */
  declare readonly keys?: readonly Key[]
}

/** Any other call failed: a query, `sync`, a watch or maintenance. */
export class OperationFailedError extends DatastoreError {
  override readonly name = 'OperationFailedError'
  readonly code = 'ERR_OPERATION_FAILED'
}

export class InvalidKeyError extends DatastoreError {
  override readonly name = 'InvalidKeyError'
  readonly code = 'ERR_INVALID_KEY'
}

export class InvalidValueError extends DatastoreError {
  override readonly name = 'InvalidValueError'
  readonly code = 'ERR_INVALID_VALUE'
}

export class InvalidParametersError extends DatastoreError {
  override readonly name = 'InvalidParametersError'
  readonly code = 'ERR_INVALID_PARAMETERS'
}

/** The call came before `open()` or after `close()`. */
export class NotOpenError extends DatastoreError {
  override readonly name = 'NotOpenError'
  readonly code = 'ERR_NOT_OPEN'
}

export class ReadOnlyError extends DatastoreError {
  override readonly name = 'ReadOnlyError'
  readonly code = 'ERR_READ_ONLY'
}

/** The call needs an ability that the store does not declare. */
export class NotSupportedError extends DatastoreError {
  override readonly name = 'NotSupportedError'
  readonly code = 'ERR_NOT_SUPPORTED'
}

/** A write would pass a limit: a repo's quota, or what a browser gives the site. */
export class QuotaExceededError extends DatastoreError {
  override readonly name = 'QuotaExceededError'
  readonly code = 'ERR_QUOTA_EXCEEDED'
}

/** Someone else holds a lock. */
export class LockExistsError extends DatastoreError {
  override readonly name = 'LockExistsError'
  readonly code = 'ERR_LOCK_EXISTS'
}

/** Something that a transaction read has changed since. Nothing was written. */
export class ConflictError extends DatastoreError {
  override readonly name = 'ConflictError'
  readonly code = 'ERR_CONFLICT'
}

/** Input, or a counter, would pass a stated limit. */
export class LimitExceededError extends DatastoreError {
  override readonly name = 'LimitExceededError'
  readonly code = 'ERR_LIMIT_EXCEEDED'
}

/** A write was sent and got no clear answer. It may have been applied, or yet be, but only once. */
export class UnknownOutcomeError extends DatastoreError {
  override readonly name = 'UnknownOutcomeError'
  readonly code = 'ERR_UNKNOWN_OUTCOME'
}

/** The past state or changes that a read needs have been discarded. */
export class CompactedError extends DatastoreError {
  override readonly name = 'CompactedError'
  readonly code = 'ERR_COMPACTED'
}

/** The lock that a token stands for is no longer held by it. Nothing was written. */
export class StaleTokenError extends DatastoreError {
  override readonly name = 'StaleTokenError'
  readonly code = 'ERR_STALE_TOKEN'
}
