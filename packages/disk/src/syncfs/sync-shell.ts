import { type ChildProcessByStdio, spawn } from 'node:child_process'
import type { Socket } from 'node:net'
import type { Readable, Writable } from 'node:stream'

/** Linux's numbers for the system call. */
const SYNCFS: Partial<Record<NodeJS.Architecture, number>> = { x64: 306, arm64: 267 }

// Node has no syncfs, and forking a large process is slow, so one small process stays, and ends with its input.
// Perl makes the call itself. Otherwise the shell starts `sync` each time, which takes as long as the flush.
// Descriptor 3 is the folder, as it was opened before the writes. `sync` can only open it anew.
const PERL = `$| = 1; while (<STDIN>) { print syscall(0 + $ARGV[0], 3) == 0 ? "watched exit 0\\n" : "$! exit 1\\n" }`
const SCRIPT = `[ -n "$2" ] && command -v perl >/dev/null && exec perl -e '${PERL}' -- "$2"
  while read -r request; do sync -f "$1" 2>&1; echo "exit $?"; done`
/** The ways in which data fails to reach a disk, in the words of glibc and musl. */
const WRITE_ERRORS = Object.entries({
  EIO: /(Input\/output|I\/O) error\sexit \d+\n$/,
  ENOSPC: /No space left on device\sexit \d+\n$/,
  EDQUOT: /[Qq]uota exceeded\sexit \d+\n$/,
  EROFS: /Read-only file system\sexit \d+\n$/,
})
/** Fixed, because `npm run` puts packages' own commands first. */
const ENVIRONMENT = { PATH: '/usr/bin:/bin' }

/**
 * `flushed`: all that was written since the descriptor was opened is on the disk. `unverified`: it has been sent there,
 * but another process may have been told of a failure in our place. `broken`: the program did not do its work.
 */
export type SyncOutcome = 'flushed' | 'unverified' | 'broken' | NodeJS.ErrnoException

/** Flushes a folder's file system, one request at a time. It keeps the process alive only during one. */
export class SyncShell {
  readonly #child: ChildProcessByStdio<Writable, Readable, null>
  #answer: ((output: string) => void) | undefined
  #ended = false

  /** `call` is the number of the system call. Without one, the shell does the work. */
  constructor(path: string, fd: number, call = String(SYNCFS[process.arch] ?? '')) {
    const child = spawn('/bin/sh', ['-c', SCRIPT, 'stowage', path, call], {
      cwd: '/',
      env: ENVIRONMENT,
      stdio: ['pipe', 'pipe', 'ignore', fd],
    }) as ChildProcessByStdio<Writable, Readable, null>
    const end = (): void => {
      this.#ended = true
      this.#answer?.('')
    }
    child.on('error', end).unref()
    ;(child.stdin as Socket).on('error', end).unref()
    child.stdout.on('close', end).on('error', end)
    let output = ''
    child.stdout.setEncoding('latin1').on('data', (text: string) => {
      output += text
      if (!/exit \d+\n$/.test(output)) return
      this.#answer?.(output)
      output = ''
    })
    this.#child = child
  }

  /** Any other output counts as a failure, since a `sync` that does not know `-f` may warn and still exit with 0. */
  async sync(): Promise<SyncOutcome> {
    if (this.#ended) return 'broken'
    const { stdin, stdout } = this.#child
    ;(stdout as Socket).ref()
    const output = await new Promise<string>((resolve) => {
      this.#answer = resolve
      stdin.write('\n')
    })
    ;(stdout as Socket).unref()
    if (output === 'watched exit 0\n') return 'flushed'
    if (output === 'exit 0\n') return 'unverified'
    const [code] = WRITE_ERRORS.find(([, text]) => text.test(output)) ?? []
    if (code === undefined) return 'broken'
    return Object.assign(new Error(`${code}: the file system has failed to write something, syncfs`), {
      code,
    })
  }

  end(): void {
    this.#child.stdin.end()
  }
}
