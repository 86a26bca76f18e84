import { closeSync, fsync, openSync, readFileSync } from 'node:fs'
import { statfs } from 'node:fs/promises'
import { release } from 'node:os'
import { promisify } from 'node:util'
import { Mutex } from '@stowage/datastore-core/internal'
import { type SyncOutcome, SyncShell } from './sync-shell.js'

/** ext4, XFS and Btrfs. Others, such as FUSE and overlayfs, may return early or hide a failure. */
const TRUSTED_FILE_SYSTEMS = [0xef53, 0x58465342, 0x9123683e]
/** syncfs also writes other programs' data. So many bytes of that are worth one saved flush of a single file. */
const DIRTY_BYTES_PER_FILE = 512 * 1024
/** An allowance for the store's own writes that are under way. */
const OWN_DIRTY_BYTES = 64 * 1024 * 1024
const IDLE_LIFETIME = 2000
const DISABLED_TIME = 60_000

/** After a failure, syncfs is off until this time, so that a missing program is not tried for each group of writes. */
let disabledUntil = 0

/** Before Linux 5.8, syncfs succeeded whatever became of the data. */
function reportsFailures(): boolean {
  const [major = 0, minor = 0] = release().split('.').map(Number)
  return process.platform === 'linux' && (major > 5 || (major === 5 && minor >= 8))
}

/** The file is the kernel's own figures, so reading it waits for no disk. */
function dirtyBytes(): number {
  const text = readFileSync('/proc/meminfo', 'latin1')
  const kibibytes = (field: string): number =>
    Number(new RegExp(`^${field}: +(\\d+) kB`, 'm').exec(text)?.[1])
  return 1024 * (kibibytes('Dirty') + kibibytes('Writeback'))
}

/**
 * Flushes the whole file system that a folder is on, on behalf of the writes that begin after this object was made.
 *
 * Linux tells of a write error once to each descriptor that was open at the time, and to a later one only if nobody has
 * been told yet. So the folder is opened first, and after one failure this object promises nothing more.
 *
 * One flush runs at a time. Callers that arrive meanwhile share the next, which begins after their writes.
 */
export class Syncfs {
  /** Set once the file system has reported a write error, which may concern any file on it. */
  failure: Error | undefined
  readonly #path: string
  readonly #mutex = new Mutex()
  #fd: number | undefined
  #next: { files: number; flushed: Promise<boolean> } | undefined
  #trusted: boolean | undefined
  #shell: SyncShell | undefined
  #idleTimer: NodeJS.Timeout | undefined
  #ended = false

  constructor(path: string) {
    this.#path = path
    try {
      if (reportsFailures()) this.#fd = openSync(path, 'r')
    } catch {
      // Each file is flushed by itself, which also reports whatever is wrong with the folder.
      this.end()
    }
  }

  get ended(): boolean {
    return this.#ended
  }

  /**
   * Flushes, if that is safe and cheaper than flushing `files` files. `false` means that nothing is promised, and each
   * file has to be flushed. That also finds which ones failed.
   */
  flush(files: number): Promise<boolean> {
    this.#next ??= { files: 0, flushed: this.#mutex.run(() => this.#flushNext()) }
    this.#next.files += files
    return this.#next.flushed
  }

  /** Must not overlap with a flush. */
  end(): void {
    this.#endShell()
    if (this.#fd !== undefined) closeSync(this.#fd)
    this.#fd = undefined
    this.#ended = true
  }

  async #flushNext(): Promise<boolean> {
    const isWorthIt = await this.#isWorthIt().catch(() => false)
    this.#next = undefined
    if (!isWorthIt || this.#fd === undefined) return false
    clearTimeout(this.#idleTimer)
    const outcome = await this.#run(this.#fd).catch(() => 'broken')
    if (outcome === 'flushed' || outcome === 'unverified') {
      this.#idleTimer = setTimeout(() => this.#endShell(), IDLE_LIFETIME).unref()
      return outcome === 'flushed'
    }
    if (outcome instanceof Error) this.failure = outcome
    disabledUntil = performance.now() + DISABLED_TIME
    // A program that was killed may have been told of an error first.
    this.end()
    return false
  }

  async #isWorthIt(): Promise<boolean> {
    if (this.#fd === undefined || performance.now() < disabledUntil) return false
    this.#trusted ??= TRUSTED_FILE_SYSTEMS.includes((await statfs(this.#path)).type)
    return this.#trusted && dirtyBytes() <= OWN_DIRTY_BYTES + (this.#next?.files ?? 0) * DIRTY_BYTES_PER_FILE
  }

  async #run(fd: number): Promise<SyncOutcome> {
    this.#shell ??= new SyncShell(this.#path, fd)
    const outcome = await this.#shell.sync()
    if (outcome !== 'flushed') return outcome
    // Without a journal, ext4 writes its metadata after it has emptied the drive's cache.
    return await promisify(fsync)(fd).then(
      () => outcome,
      (error: Error) => error,
    )
  }

  #endShell(): void {
    clearTimeout(this.#idleTimer)
    this.#shell?.end()
    this.#shell = undefined
  }
}
