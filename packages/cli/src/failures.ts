import { hasCode, printable } from '@stowage/datastore-core/internal'
import { CommanderError } from 'commander'
import { type Output, PipeClosed } from './output.js'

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
    ['ERR_BROKEN_DAG', 'ERR_DAMAGED_BLOCK', 'ERR_INVALID_CAR', 'ERR_INVALID_UNIXFS', 'ERR_UNKNOWN_ROOTS'],
  ],
  [EXIT.unchecked, ['ERR_UNCHECKED']],
  [EXIT.full, ['ERR_QUOTA_EXCEEDED', 'ENOSPC', 'EDQUOT']],
]

/** The libraries name their calls and options as the way out, and here those are commands and flags. */
const WORDS: Array<[RegExp, string]> = [
  [/\bcall (?=(init|migrate)\(\)|(it|that) again)/g, 'run '],
  [/\bCall (?=migrate)/, 'Run '],
  [/\b(init|migrate|convert|verify|gc)\(\)/g, 'stowage $1'],
  [/\bcopyTo\(\)/g, 'stowage convert --copy-to'],
  [/Call open\(\) to use it, or choose/, 'Use it as it is, or choose'],
  [/, or open (?:the repo|it) with readOnly/, ''],
  [/call pins\.confirm\(\)/, 'run stowage pin confirm'],
  [/LevelDatastore\.salvage\(".*"\)/, 'stowage salvage'],
  [/pins\.ls\(\{ cid \}\)/, 'stowage pin ls CID'],
  [/\{ force: true \}|(?<=A delete with )force/, '--even-if-pinned'],
  [/(?<=Write elsewhere, or pass )\{ overwrite: true \}/, '--force'],
  [/, or pass \{ overwrite: true \}/, ''],
  [/^expiresAt\b/, '--expires'],
  [/ as blocks\.$/, ' as --helia-blocks.'],
  [
    /(?<=^unknown command '(?:repo|refs|version)').*/s,
    '. Here the commands are stat, gc, verify, block ls and --version',
  ],
  [/raise maxBlockSize/, 'pass --allow-big-block'],
  [/\.? Pass it in the repo's option (?:codecs|hashers)/, ''],
  [/add blocks: 'flatfs'/, 'add --blocks flatfs'],
]

/** Prints one line, and gives the exit code. */
export function reportFailure(error: unknown, output: Output): number {
  if (error instanceof PipeClosed) return 0
  // These have been printed: help, the version, or help because no command was given.
  if (error instanceof CommanderError && /help|version/.test(error.code)) return error.exitCode && EXIT.usage

  const exitCode = exitCodeOf(error)
  const text = WORDS.reduce(
    (text, [library, command]) => text.replace(library, command),
    (error instanceof Error ? error.message : String(error)).replace(/^error: /, ''),
  )
  const message =
    printable(text.replace(/\s*\n\s*/g, ' ')) + (error instanceof CommanderError ? ' (see --help)' : '')
  const code =
    error instanceof Failure || error instanceof CommanderError
      ? CODES.find(([known]) => known === exitCode)?.[1][0]
      : (error as { code?: string })?.code
  output.error({ error: message, code }, `stowage: ${message}`)
  return exitCode
}

function exitCodeOf(error: unknown): number {
  if (error instanceof Failure) return error.exitCode
  if (error instanceof CommanderError) return EXIT.usage
  for (let cause = error; cause instanceof Error; cause = cause.cause)
    if (hasCode(cause, 'LEVEL_CORRUPTION')) return EXIT.damaged
  const found = (error: unknown): number | undefined =>
    CODES.find(([, codes]) => hasCode(error, ...codes))?.[0]
  const cause =
    hasCode(error, 'ERR_FILE_SYSTEM') || found((error as Error)?.cause) === EXIT.full
      ? (error as Error).cause
      : undefined
  return found(error) ?? found(cause) ?? EXIT.failed
}
