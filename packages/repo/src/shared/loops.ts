import { onAbort } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { LocalRepo } from '../lifecycle/local-repo.js'
import type { LoopName } from './calls.js'

type Options = AbortOptions & { onProgress?: (progress: unknown) => void }

interface Loop {
  groups: AsyncGenerator<unknown[]>
  stop: AbortController
  /** Those of the latest `next`, which stand for the whole loop's. */
  options: Options
  /** How long its process has not asked for more. */
  idleTime: number
}

/** The runs of `gc` and `verify` that the owner has under way for one process. */
export class Loops {
  readonly #repo: LocalRepo
  readonly #loops = new Map<number, Loop>()

  constructor(repo: LocalRepo) {
    this.#repo = repo
  }

  async next(id: number, name: LoopName, options: Options): Promise<unknown[] | undefined> {
    const loop = this.#loops.get(id) ?? this.#begin(id, name, options)
    loop.options = options
    loop.idleTime = -Infinity
    const unsubscribe = onAbort(options.signal, () => loop.stop.abort())
    try {
      const { value, done } = await loop.groups.next()
      return done ? undefined : value
    } finally {
      unsubscribe()
      loop.idleTime = 0
    }
  }

  async end(id: number): Promise<void> {
    const loop = this.#loops.get(id)
    this.#loops.delete(id)
    // Deletes that were begun ahead of the caller end by themselves, as in a repo of one's own.
    if (loop?.idleTime === -Infinity) loop.stop.abort()
    await loop?.groups.return(undefined)
  }

  async endAll(): Promise<void> {
    await Promise.allSettled([...this.#loops.keys()].map((id) => this.end(id)))
  }

  /** A GC notes every block that is written while it lasts, so a stopped process must not keep one for ever. It begins again when asked. */
  endIdle(elapsed: number, limit: number): void {
    for (const [id, loop] of this.#loops) {
      loop.idleTime += elapsed
      if (loop.idleTime > limit) void Promise.allSettled([this.end(id)])
    }
  }

  #begin(id: number, name: LoopName, options: Options): Loop {
    const stop = new AbortController()
    const onProgress = options.onProgress && ((progress: unknown) => loop.options.onProgress?.(progress))
    const groups = this.#repo[name]({ ...options, signal: stop.signal, onProgress })
    const loop: Loop = { groups, stop, options, idleTime: 0 }
    this.#loops.set(id, loop)
    return loop
  }
}
