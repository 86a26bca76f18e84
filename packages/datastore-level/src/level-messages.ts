// LevelDB tells of a system error only in the text of its message. All matching of that text is in this file.
import { codeOf } from '@stowage/datastore-core/internal'
import { CORRUPTION } from './level-errors.js'

/** The `strerror` texts of glibc, musl and macOS. */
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
  EISDIR: /: Is a directory$/,
})

/** How LevelDB tells of a table that has gone, or has been cut short, since the database was opened. */
const LOST_TABLE = /\d\.(ldb|sst): (No such file or directory|Invalid argument)$/

/** Gives an error of LevelDB's the code of the system error or the damage behind it, if there is one. */
export function withSystemCode(error: unknown): unknown {
  if (codeOf(error) !== 'LEVEL_IO_ERROR') return error
  const { message } = error as Error
  const code = LOST_TABLE.test(message)
    ? CORRUPTION
    : SYSTEM_CODES.find(([, text]) => text.test(message))?.[0]
  return code === undefined ? error : Object.assign(new Error(message, { cause: error }), { code })
}

/** A write touches only the log. So an error about another file is one that LevelDB has kept from an earlier compaction. */
export function isFromCompaction(error: unknown): boolean {
  return error instanceof Error && /^IO error: (?!.*\d\.log: )/s.test(error.message)
}
