import { readFileSync } from 'node:fs'
import { open, statfs } from 'node:fs/promises'
import { release } from 'node:os'
import { Turns } from '@stowage/datastore-core/internal'
import { SyncShell } from './sync-shell.js'

/** ext4, XFS and Btrfs. Others, such as FUSE and overlayfs, may return early or hide a failure. */
const TRUSTED_FILE_SYSTEMS = [0xef53, 0x58465342, 0x9123683e]
/** How much unwritten data, anyone's, is worth waiting for to be spared one flush of a single file. */
const DIRTY_BYTES_PER_FILE = 512 * 1024
/** What the groups that a store has under way come to. */
const OWN_DIRTY_BYTES = 64 * 1024 * 1024
const IDLE_LIFETIME = 2000
const DISTRUST_TIME = 60_000

/** A failure is told to one caller only, though it may concern files of any store that is writing. */
let distrustedUntil = 0
const flushers = new Map<string, Flusher>()

/**
 * Flushes the whole file system that a folder is on, if that is safe and cheaper than flushing `files` files.
 * `false` means that nothing is promised, and each file has to be flushed. That also finds which ones failed.
 */
export async function syncfs(path: string, files: number): Promise<boolean> {
  if (!reportsFailures() || performance.now() < distrustedUntil) return false
  const flusher = flushers.get(path) ?? new Flusher(path)
  flushers.set(path, flusher)
  return (await flusher.flush(files)) && performance.now() >= distrustedUntil
}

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

/** One flush runs at a time. Callers that arrive meanwhile share the next, which begins after their writes. */
class Flusher {
  readonly #path: string
  readonly #turns = new Turns()
  readonly #retirement: NodeJS.Timeout
  #next: { files: number; flushed: Promise<boolean> } | undefined
  #callers = 0
  #trusted: boolean | undefined
  #shell: SyncShell | undefined

  constructor(path: string) {
    this.#path = path
    this.#retirement = setTimeout(() => {
      if (this.#callers > 0) return
      flushers.delete(path)
      this.#shell?.end()
    }, IDLE_LIFETIME).unref()
  }

  async flush(files: number): Promise<boolean> {
    this.#next ??= { files: 0, flushed: this.#turns.take(() => this.#flushNext()) }
    this.#next.files += files
    this.#callers++
    const flushed = await this.#next.flushed
    this.#callers--
    this.#retirement.refresh()
    return flushed
  }

  async #flushNext(): Promise<boolean> {
    const isWorthIt = await this.#isWorthIt().catch(() => false)
    this.#next = undefined
    if (!isWorthIt) return false
    const flushed = await this.#run().catch(() => false)
    if (!flushed) distrustedUntil = performance.now() + DISTRUST_TIME
    return flushed
  }

  async #isWorthIt(): Promise<boolean> {
    this.#trusted ??= TRUSTED_FILE_SYSTEMS.includes((await statfs(this.#path)).type)
    return this.#trusted && dirtyBytes() <= OWN_DIRTY_BYTES + (this.#next?.files ?? 0) * DIRTY_BYTES_PER_FILE
  }

  async #run(): Promise<boolean> {
    this.#shell ??= new SyncShell(this.#path)
    const folder = await open(this.#path)
    try {
      if (!(await this.#shell.sync())) return false
      // Without a journal, ext4 writes its metadata after it has emptied the drive's cache.
      await folder.sync()
      return true
    } finally {
      await folder.close()
    }
  }
}
