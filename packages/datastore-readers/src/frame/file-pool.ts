import { constants, type FileHandle, open } from 'node:fs/promises'
import { join } from 'node:path'
import { onEach } from '@stowage/datastore-core/internal'
import pLimit, { type LimitFunction } from 'p-limit'

/** More would only wait for Node's threads, each with its buffer. */
const MAX_READS_AT_ONCE = 16

interface OpenFile {
  handle: Promise<FileHandle>
  users: number
}

/** Keeps the files of a folder open for reading, up to a number. The one that was used longest ago makes room. */
export class FilePool {
  readonly #path: string
  readonly #maxOpen: number
  /** No more calls run than files may be open, so a call that needs room always finds an idle file. */
  readonly #limit: LimitFunction
  /** In the order of their last use. */
  readonly #files = new Map<string | symbol, OpenFile>()
  #isClosed = false

  constructor(path: string, maxOpen: number) {
    this.#path = path
    this.#maxOpen = maxOpen
    this.#limit = pLimit(Math.min(maxOpen, MAX_READS_AT_ONCE))
  }

  use<T>(name: string, work: (handle: FileHandle) => Promise<T>): Promise<T> {
    return this.#limit(async () => {
      if (this.#isClosed) throw new Error('the store has been closed')
      const file = this.#files.get(name) ?? { handle: this.#open(name), users: 0 }
      this.#files.delete(name)
      this.#files.set(name, file)
      file.users++
      let handle: FileHandle | undefined
      try {
        handle = await file.handle
        return await work(handle)
      } finally {
        file.users--
        if (handle === undefined && this.#files.get(name) === file) this.#files.delete(name)
      }
    })
  }

  /** Closes those of the unwanted files that are idle. */
  async release(isUnwanted: (name: string) => boolean): Promise<void> {
    const names = [...this.#files.keys()].filter((name) => typeof name === 'string')
    await onEach(names.filter(isUnwanted), (name) =>
      this.#limit(async () => {
        const file = this.#files.get(name)
        if (file?.users !== 0) return
        // It keeps its place while it closes.
        const closing = Symbol(name)
        this.#files.delete(name)
        this.#files.set(closing, { ...file, users: 1 })
        await closeFile(file).finally(() => this.#files.delete(closing))
      }),
    )
  }

  /** Waits for the reads that are under way. */
  async close(): Promise<void> {
    this.#isClosed = true
    const files = [...this.#files.values()]
    this.#files.clear()
    await onEach(files, closeFile)
  }

  async #open(name: string): Promise<FileHandle> {
    if (this.#files.size >= this.#maxOpen) {
      for (const [oldest, file] of this.#files) {
        if (file.users > 0) continue
        this.#files.delete(oldest)
        await closeFile(file)
        break
      }
    }
    // Without the second flag, a named pipe in a file's place would block for ever.
    return await open(join(this.#path, name), constants.O_RDONLY | constants.O_NONBLOCK)
  }
}

/** A failure to open has gone to the file's users. */
function closeFile({ handle }: OpenFile): Promise<void> {
  return handle.then(
    (opened) => opened.close(),
    () => {},
  )
}
