import { OpenFailedError } from '@stowage/interface-datastore'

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

export function codeOf(error: unknown): string {
  return String((error as { code?: unknown } | null | undefined)?.code)
}

/** Gives an error of LevelDB's the code of the system error behind it, if there is one. */
export function withSystemCode(error: unknown): unknown {
  if (codeOf(error) !== 'LEVEL_IO_ERROR') return error
  const { message } = error as Error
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

export function damaged(path: string, damage: string, cause?: unknown): OpenFailedError {
  return new OpenFailedError(
    `The LevelDB at ${path} is damaged: ${damage}. Restore it from a backup, or copy the folder and run ` +
      `Level.repair(${JSON.stringify(path)}) from the level package, which can bring back deleted and older values.`,
    { cause },
  )
}
