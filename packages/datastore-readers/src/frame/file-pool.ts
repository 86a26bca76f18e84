import { closeSync, constants, openSync } from 'node:fs'
import pLimit, { type LimitFunction } from 'p-limit'

/** More would only wait for Node's threads, each with its buffer. */
const MAX_READS_AT_ONCE = 16
/** Without the second flag, a named pipe in a file's place would block for ever. */
const FLAGS = constants.O_RDONLY | constants.O_NONBLOCK

interface OpenFile {
  descriptor: number
  users: number
}

/**
 * Keeps the files of a folder open for reading, up to a number. The one that was used longest ago makes room.
 * Files are opened synchronously, which leaves a writer the least time to delete one that a manifest has just named.
 */
export class FilePool {
  readonly #pathOf: (name: string) => string
  readonly #maxOpen: number
  /** No more calls run than files may be open, so a call that needs room always finds an idle file. */
  readonly #limit: LimitFunction
  /** In the order of their last use. */
  readonly #files = new Map<string, OpenFile>()
  /** Files that no further call gets. The last of their users closes them. */
  readonly #released = new Set<OpenFile>()
  /** Set by `close`. */
  #onAllClosed: (() => void) | undefined

  constructor(pathOf: (name: string) => string, maxOpen: number) {
    this.#pathOf = pathOf
    this.#maxOpen = maxOpen
    this.#limit = pLimit(Math.min(maxOpen, MAX_READS_AT_ONCE))
  }

  use<T>(name: string, work: (descriptor: number) => T | Promise<T>): Promise<T> {
    return this.#limit(async () => {
      if (this.#onAllClosed !== undefined) throw new Error('the store has been closed')
      const file = this.#files.get(name) ?? this.#open(name)
      this.#files.delete(name)
      this.#files.set(name, file)
      file.users++
      try {
        return await work(file.descriptor)
      } finally {
        file.users--
        this.#closeIfDone(file)
      }
    })
  }

  /** Has later calls open these files anew. */
  release(isUnwanted: (name: string) => boolean): void {
    for (const [name, file] of this.#files) if (isUnwanted(name)) this.#release(name, file)
  }

  /** Waits for the reads that are under way. */
  close(): Promise<void> {
    this.release(() => true)
    return new Promise((resolve) => {
      this.#onAllClosed = resolve
      if (this.#released.size === 0) resolve()
    })
  }

  #open(name: string): OpenFile {
    for (const [oldest, file] of this.#files) {
      if (this.#files.size + this.#released.size < this.#maxOpen) break
      if (file.users === 0) this.#release(oldest, file)
    }
    return { descriptor: openSync(this.#pathOf(name), FLAGS), users: 0 }
  }

  #release(name: string, file: OpenFile): void {
    this.#files.delete(name)
    this.#released.add(file)
    this.#closeIfDone(file)
  }

  #closeIfDone(file: OpenFile): void {
    if (file.users > 0 || !this.#released.delete(file)) return
    if (this.#released.size === 0) this.#onAllClosed?.()
    closeSync(file.descriptor)
  }
}
