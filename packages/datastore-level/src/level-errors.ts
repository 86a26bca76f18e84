import { codeOf } from '@stowage/datastore-core/internal'
import { OpenFailedError, type OperationFailedError } from '@stowage/interface-datastore'

/** LevelDB tells of a system error only by its `strerror` text. These are glibc's, musl's and macOS's. */
const SYSTEM_CODES = Object.entries({
  ENOSPC: /: No space left on device$/,
  EDQUOT: /: (Dis[ck] q|Q)uota exceeded$/,
  EACCES: /: Permission denied$/,
  EPERM: /: Operation not permitted$/,
  EROFS: /: Read-only file system$/,
  EMFILE: /: (Too many open files|No file descriptors available)$/,
  ENFILE: /: Too many open files in system$/,
  EIO: /: (Input\/output|I\/O) error$/,
  EFBIG: /: File too large$/,
})

export const CORRUPTION = 'LEVEL_CORRUPTION'
/** How LevelDB tells of a table that has gone, or has been cut short, since the database was opened. */
const LOST_TABLE = /\d\.(ldb|sst): (No such file or directory|Invalid argument)$/

/** Gives an error of LevelDB's the code of the system error or the damage behind it, if there is one. */
export function withSystemCode(error: unknown): unknown {
  if (codeOf(error) !== 'LEVEL_IO_ERROR') return error
  const { message } = error as Error
  if (LOST_TABLE.test(message))
    return Object.assign(new Error(message, { cause: error }), { code: CORRUPTION })
  const [code] = SYSTEM_CODES.find(([, text]) => text.test(message)) ?? []
  return code === undefined ? error : Object.assign(new Error(message, { cause: error }), { code })
}

export function isLackOfSpace(error: unknown): boolean {
  return ['ENOSPC', 'EDQUOT'].includes(codeOf(error))
}

export function isSystemError(error: unknown): boolean {
  return /^E[A-Z]+$/.test(codeOf(error))
}

/** A write touches only the log. An error about another file is kept from a compaction, maybe long past. */
export function isFromCompaction(error: unknown): boolean {
  return error instanceof Error && /^IO error: (?!.*\d\.log: )/s.test(error.message)
}

export function inUse(path: string, cause?: unknown): OpenFailedError {
  return new OpenFailedError(
    `The LevelDB at ${path} is open in another store or process. Close it there first.`,
    { cause },
  )
}

/** Its cause has the code of LevelDB's own errors of this kind, whoever found the damage. */
export function damaged(
  path: string,
  damage: string | Error,
  Failure: typeof OpenFailedError | typeof OperationFailedError = OpenFailedError,
): Error {
  const cause = typeof damage === 'string' ? Object.assign(new Error(damage), { code: CORRUPTION }) : damage
  return new Failure(
    `The LevelDB at ${path} is damaged: ${cause.message}. Restore it from a backup, or run ` +
      `LevelDatastore.salvage(${JSON.stringify(path)}), which can bring back deleted and older values.`,
    { cause },
  )
}
