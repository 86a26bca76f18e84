import { constants, fstatSync, read, readSync, type Stats, statSync } from 'node:fs'
import { copyFile, readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { hasCode } from '@stowage/datastore-core/internal'
import { FilePool } from './file-pool.js'
import { Damage } from './findings.js'

/** Two changes this close together can leave a folder with the same time. Some file systems count whole seconds. */
const [FINE_TICK_MS, COARSE_TICK_MS] = [50, 2100]
/** A longer read is first held against the file's size, so that a damaged length takes no memory. */
const TRUSTED_LENGTH = 4 * 1024 * 1024
const MAX_READ_BYTES = 2 ** 31 - 1
/** How much of a file is read at once when all of it is wanted. */
export const WINDOW_BYTES = 1024 * 1024

const readAsync = promisify(read)

/**
 * All that an engine does with the disk. A file that is missing or too short is thrown as `Damage`.
 *
 * Whether a file has changed is asked before every read, and synchronously: the system answers from memory, in a
 * fraction of the time that a trip to Node's threads takes. Contents are read asynchronously.
 */
export class Folder {
  readonly path: string
  readonly #files: FilePool
  #copies: ReadonlyMap<string, string> = new Map()
  #identity: string | undefined
  #names: ReadonlySet<string> = new Set()
  /** The folder's time of change, when that was first seen, and whether `#names` is sure to go with it. */
  #stamp = { changed: -1n, seenAt: 0, isListed: false }

  constructor(path: string, maxOpenFiles: number) {
    this.path = path
    this.#files = new FilePool((name) => this.#pathOf(name), maxOpenFiles)
  }

  /** The names in the folder. It is the same object as long as they are the same, and then costs one `stat`. */
  async list(): Promise<ReadonlySet<string>> {
    const { dev, ino, ctimeNs } = statSync(this.path, { bigint: true })
    this.#identity ??= `${dev}/${ino}`
    if (this.#identity !== `${dev}/${ino}`)
      throw new Error('another folder has taken its place, so the store must be closed and opened')
    if (ctimeNs !== this.#stamp.changed)
      this.#stamp = { changed: ctimeNs, seenAt: performance.now(), isListed: false }
    const stamp = this.#stamp
    if (stamp.isListed) return this.#names

    const tick = ctimeNs % 1_000_000_000n === 0n ? COARSE_TICK_MS : FINE_TICK_MS
    const isSettled = performance.now() - stamp.seenAt > tick
    const listed = await readdir(this.path)
    const isSame = listed.length === this.#names.size && listed.every((name) => this.#names.has(name))
    const names = isSame ? this.#names : new Set(listed)
    // Of two listings at once, the older can end last. It must not pass for the newer.
    if (stamp !== this.#stamp || stamp.isListed) return names
    this.#names = names
    stamp.isListed = isSettled
    // A deleted file takes up its space for as long as it is open.
    this.#files.release((name) => !names.has(name))
    return names
  }

  /** `undefined` if there is no such file. */
  async sizeOf(name: string): Promise<number | undefined> {
    return this.#stat(name)?.size
  }

  /** The stamp changes when the file is written or replaced. */
  async stampOf(name: string): Promise<{ size: number; stamp: string }> {
    const found = this.#stat(name)
    if (found === undefined) throw new Damage(`${name} is missing`)
    return { size: found.size, stamp: `${name}/${found.ino}/${found.size}/${found.mtimeMs}` }
  }

  /** Exactly these bytes, in parts. */
  async *windows(name: string, start: number, end: number): AsyncGenerator<Buffer> {
    for (let at = start; at < end; at += WINDOW_BYTES)
      yield await this.read(name, at, Math.min(at + WINDOW_BYTES, end))
  }

  /** As `readUpTo` without a trip to a thread, for a few bytes that tell whether anything has changed. */
  peek(name: string, start: number, end: number): Promise<Buffer> {
    return this.#use(name, (file) => {
      const buffer = Buffer.allocUnsafe(end - start)
      return buffer.subarray(0, readSync(file, buffer, 0, buffer.length, start))
    })
  }

  /** Exactly these bytes. */
  async read(name: string, start: number, end: number): Promise<Buffer> {
    const fits =
      start >= 0 &&
      end >= start &&
      Number.isSafeInteger(end) &&
      (end - start <= TRUSTED_LENGTH ||
        (end - start <= MAX_READ_BYTES && end <= (await this.#use(name, (file) => fstatSync(file))).size))
    const bytes = fits ? await this.readUpTo(name, start, end) : undefined
    if (bytes?.length !== end - start) throw new Damage(`${name} lacks the bytes from ${start} to ${end}`)
    return bytes
  }

  /** Gives fewer bytes where the file ends. */
  readUpTo(name: string, start: number, end: number): Promise<Buffer> {
    return this.#use(name, async (file) => {
      const buffer = Buffer.allocUnsafeSlow(end - start)
      let filled = 0
      while (filled < buffer.length) {
        const { bytesRead } = await readAsync(file, buffer, filled, buffer.length - filled, start + filled)
        if (bytesRead === 0) break
        filled += bytesRead
      }
      return buffer.subarray(0, filled)
    })
  }

  /** Has the next read open the file anew. For a file that the writer replaces under the same name. */
  async forget(name: string): Promise<void> {
    this.#files.release((open) => open === name)
  }

  /** Resolves to `false` if the writer has taken the file away. Badger first empties it, so to keep it open is not enough. */
  async copy(name: string, to: string): Promise<boolean> {
    const size = this.#stat(name)?.size
    try {
      await copyFile(this.#pathOf(name), to, constants.COPYFILE_FICLONE)
    } catch (error) {
      if (this.#stat(name)?.size) throw error
    }
    return Boolean(size) && size === this.#stat(name)?.size
  }

  /** Until the next call, the files with these names are read from other paths. */
  readFrom(copies: ReadonlyMap<string, string>): void {
    this.#copies = copies
    this.#files.release(() => true)
  }

  close(): Promise<void> {
    return this.#files.close()
  }

  #pathOf(name: string): string {
    return this.#copies.get(name) ?? join(this.path, name)
  }

  #stat(name: string): Stats | undefined {
    return statSync(this.#pathOf(name), { throwIfNoEntry: false })
  }

  async #use<T>(name: string, work: (file: number) => T | Promise<T>): Promise<T> {
    try {
      return await this.#files.use(name, work)
    } catch (error) {
      throw hasCode(error, 'ENOENT') ? new Damage(`${name} is missing`) : error
    }
  }
}

/** For a folder that holds no database at all. It has the code of a folder that is missing. */
export function noDatabase(): Error {
  return Object.assign(new Error('the folder holds no such database'), { code: 'ENOENT' })
}
