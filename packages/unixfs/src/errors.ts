import { DatastoreError } from '@stowage/interface-datastore'

/** A block is not the UnixFS that its place calls for, or contradicts its parent. */
export class InvalidUnixFsError extends DatastoreError {
  override readonly name = 'InvalidUnixFsError'
  readonly code = 'ERR_INVALID_UNIXFS'
}

/** A path leads to a directory where a file is needed, or the other way round. */
export class WrongTypeError extends DatastoreError {
  override readonly name = 'WrongTypeError'
  readonly code = 'ERR_WRONG_TYPE'
}

/** A name is taken, in a directory or on disk. */
export class PathConflictError extends DatastoreError {
  override readonly name = 'PathConflictError'
  readonly code = 'ERR_PATH_CONFLICT'
}

/** A file or folder outside the repo cannot be read or written. `cause` is the system's error. */
export class FileSystemError extends DatastoreError {
  override readonly name = 'FileSystemError'
  readonly code = 'ERR_FILE_SYSTEM'
}
