import type { Key } from '@stowage/interface-datastore'
import { idOf } from '../base/key-id.js'

interface Running {
  keys: readonly Key[]
  finished: Promise<void>
}

/** Runs the writes to one key in call order, and writes to different keys side by side. */
export class WriteOrder {
  readonly #latest = new Map<string, Promise<void>>()
  /** The only write in flight. To save work, its keys go into `#latest` only if another write begins meanwhile. */
  #unindexed: Running | undefined

  async ended(): Promise<void> {
    await Promise.all(new Set([this.#unindexed?.finished, ...this.#latest.values()]))
  }

  run<T>(keys: readonly Key[], write: () => Promise<T>): Promise<T> {
    this.#index()
    let earlier: Set<Promise<void>> | undefined
    for (const key of this.#latest.size > 0 ? keys : []) {
      const latest = this.#latest.get(idOf(key))
      if (latest === undefined) continue
      earlier ??= new Set()
      earlier.add(latest)
    }

    const result = earlier === undefined ? write() : Promise.all(earlier).then(write)
    const forget = (): void => {
      if (this.#unindexed === running) this.#unindexed = undefined
      else
        for (const key of keys) if (this.#latest.get(idOf(key)) === finished) this.#latest.delete(idOf(key))
    }
    const finished = result.then(forget, forget)
    const running = { keys, finished }
    // `write` may itself have called `run`, and left that write unindexed.
    this.#index()
    this.#unindexed = running
    if (this.#latest.size > 0) this.#index()
    return result
  }

  #index(): void {
    if (this.#unindexed === undefined) return
    for (const key of this.#unindexed.keys) this.#latest.set(idOf(key), this.#unindexed.finished)
    this.#unindexed = undefined
  }
}
