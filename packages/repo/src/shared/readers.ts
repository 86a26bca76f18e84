import { setTimeout as sleep } from 'node:timers/promises'
import { mapResults } from '@stowage/datastore-core/internal'
import { notOpen } from '../errors.js'
import { LocalRepo } from '../lifecycle/local-repo.js'
import { locationOf, type Settings } from '../lifecycle/options.js'

const POLL_DELAY = 10

interface Reader {
  repo: LocalRepo
  /** How many loops and long calls are using it. */
  users: number
}

/** Where a process reads blocks and listings: in the open repo if it is the owner, and otherwise straight from the disk. */
export class Readers {
  readonly #path: string
  readonly #timeout: number
  readonly #disk: Reader
  #current: Reader | undefined

  constructor(path: string, settings: Settings, timeout: number) {
    const readOnly = { ...settings, readOnly: true, quota: undefined, autoGc: undefined }
    this.#path = path
    this.#timeout = timeout
    this.#disk = { repo: new LocalRepo(locationOf(path, { readOnly: true }), readOnly), users: 0 }
  }

  get repo(): LocalRepo {
    return this.#reader().repo
  }

  useOwners(repo: LocalRepo): void {
    this.#current = { repo, users: 0 }
    this.#closeDiskIfUnused()
  }

  /** After `useOwners`, it gives the loops on the owner's repo some time to end, since that repo is about to close. */
  async useDisk(): Promise<void> {
    const before = this.#current
    if (before === this.#disk) return
    this.#disk.users++
    await this.#disk.repo.open().finally(() => this.#disk.users--)
    this.#current = this.#disk
    for (let waited = 0; before?.users && waited < this.#timeout; waited += POLL_DELAY)
      await sleep(POLL_DELAY)
  }

  async close(): Promise<void> {
    this.#current = undefined
    await this.#disk.repo.close()
  }

  async during<T>(work: (repo: LocalRepo) => Promise<T>): Promise<T> {
    const reader = this.#reader()
    reader.users++
    return await work(reader.repo).finally(() => this.#leave(reader))
  }

  /** A generator would do, but would slow a listing by a quarter. */
  loop<T>(items: (repo: LocalRepo) => AsyncIterable<T>): AsyncIterable<T> {
    const reader = this.#reader()
    const iterator = items(reader.repo)[Symbol.asyncIterator]()
    let isOver = false
    const end = (): void => {
      if (!isOver) this.#leave(reader)
      isOver = true
    }
    const endIfDone = ({ done }: IteratorResult<T>): unknown => done && end()
    const watched = (result: Promise<IteratorResult<T>>): Promise<IteratorResult<T>> => {
      result.then(endIfDone, end)
      return result
    }
    reader.users++
    return {
      [Symbol.asyncIterator]: () => ({
        next: () => watched(iterator.next()),
        return: () => watched(iterator.return?.() ?? Promise.resolve({ done: true, value: undefined })),
      }),
    }
  }

  #reader(): Reader {
    if (this.#current === undefined) throw notOpen(this.#path)
    return this.#current
  }

  #leave(reader: Reader): void {
    reader.users--
    this.#closeDiskIfUnused()
  }

  /** A packed store's index would otherwise be in memory twice. A reader has nothing to lose in closing. */
  #closeDiskIfUnused(): void {
    const disk = this.#disk
    if (this.#current !== disk && disk.users === 0 && disk.repo.isOpen)
      void Promise.allSettled([disk.repo.close()])
  }
}

/** A loop that looks for its reader when it is first iterated, as the loops of a repo of one's own do. */
export function readLoop<T>(
  readers: () => Readers,
  items: (repo: LocalRepo) => AsyncIterable<T>,
): AsyncIterable<T> {
  return mapResults(
    () => readers().loop(items),
    (item) => item,
  )
}
