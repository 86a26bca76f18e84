import { hasCode, printable, storeDamageIn } from '@stowage/datastore-core/internal'
import { CommanderError } from 'commander'
import { type Output, PipeClosed } from './output.js'
import { commandMessage } from './remedies.js'

export const EXIT = {
  failed: 1,
  usage: 2,
  notFound: 3,
  locked: 4,
  damaged: 5,
  full: 6,
  unchecked: 7,
} as const

export const EXIT_HELP = `Exit codes:
  0 done          3 not found               6 no space
  1 failed        4 the repo is locked      7 verify could not check everything
  2 wrong usage   5 damaged or incomplete   130 interrupted`

/** A failure that the command line itself finds. */
export class Failure extends Error {
  readonly exitCode: number

  constructor(message: string, exitCode: number = EXIT.usage) {
    super(message)
    this.exitCode = exitCode
  }
}

const CODES: Array<[exitCode: number, codes: string[]]> = [
  [EXIT.usage, ['ERR_INVALID_PARAMETERS', 'ERR_INVALID_CID', 'ERR_INVALID_KEY', 'ERR_INVALID_VALUE']],
  [EXIT.notFound, ['ERR_NOT_FOUND', 'ERR_REPO_NOT_INITIALIZED', 'ENOENT']],
  [EXIT.locked, ['ERR_LOCK_EXISTS']],
  [
    EXIT.damaged,
    [
      'ERR_BROKEN_DAG',
      'ERR_DAMAGED_BLOCK',
      'ERR_INVALID_CAR',
      'ERR_INVALID_UNIXFS',
      'ERR_UNKNOWN_ROOTS',
      'ERR_FETCH_FAILED',
    ],
  ],
  [EXIT.unchecked, ['ERR_UNCHECKED']],
  [EXIT.full, ['ERR_QUOTA_EXCEEDED', 'ENOSPC', 'EDQUOT']],
]

/** Prints one line, and gives the exit code. */
export function reportFailure(error: unknown, output: Output): number {
  if (error instanceof PipeClosed) return 0
  // These have been printed: help, the version, or help because no command was given.
  if (error instanceof CommanderError && /help|version/.test(error.code)) return error.exitCode && EXIT.usage

  const exitCode = exitCodeOf(error)
  const text = error instanceof CommanderError ? usageMessage(error) : commandMessage(error)
  const message = printable(text.replace(/\s*\n\s*/g, ' '))
  const code =
    error instanceof Failure || error instanceof CommanderError
      ? CODES.find(([known]) => known === exitCode)?.[1][0]
      : (error as { code?: string })?.code
  output.error({ error: message, code }, `stowage: ${message}`)
  return exitCode
}

/** Commander has the unknown command only in its message, and begins each message with a label. */
function usageMessage({ message }: CommanderError): string {
  const text = message.replace(/^error: /, '')
  const [kuboCommand] = /^unknown command '(repo|refs|version)'/.exec(text) ?? []
  return `${kuboCommand === undefined ? text : `${kuboCommand}. Here the commands are stat, gc, verify, block ls and --version`} (see --help)`
}

function exitCodeOf(error: unknown): number {
  if (error instanceof Failure) return error.exitCode
  if (error instanceof CommanderError) return EXIT.usage
  if (storeDamageIn(error) !== undefined) return EXIT.damaged
  const found = (error: unknown): number | undefined =>
    CODES.find(([, codes]) => hasCode(error, ...codes))?.[0]
  const cause =
    hasCode(error, 'ERR_FILE_SYSTEM') || found((error as Error)?.cause) === EXIT.full
      ? (error as Error).cause
      : undefined
  return found(error) ?? found(cause) ?? EXIT.failed
}
