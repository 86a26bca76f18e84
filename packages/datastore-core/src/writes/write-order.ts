import type { Key } from '@stowage/interface-datastore'
import { idOf } from '../base/key-id.js'

interface Running {
  keys: readonly Key[]
  finished: Promise<void>
}

/** Runs the writes to one key in call order, and writes to different keys side by side. */
export class WriteOrder {
  readonly #latest = new Map<string, Promise<void>>()
  /** A write that is alone. Its keys are entered only if another comes before it ends. */
  #lone: Running | undefined

  async ended(): Promise<void> {
    await Promise.all(new Set([this.#lone?.finished, ...this.#latest.values()]))
  }

  run<T>(keys: readonly Key[], write: () => Promise<T>): Promise<T> {
    this.#enterLone()
    let earlier: Set<Promise<void>> | undefined
    for (const key of this.#latest.size > 0 ? keys : []) {
      const latest = this.#latest.get(idOf(key))
      if (latest === undefined) continue
      earlier ??= new Set()
      earlier.add(latest)
    }

    const result = earlier === undefined ? write() : Promise.all(earlier).then(write)
    const forget = (): void => {
      if (this.#lone === running) this.#lone = undefined
      else
        for (const key of keys) if (this.#latest.get(idOf(key)) === finished) this.#latest.delete(idOf(key))
    }
    const finished = result.then(forget, forget)
    const running = { keys, finished }
    // `write` may have begun another.
    this.#enterLone()
    this.#lone = running
    if (this.#latest.size > 0) this.#enterLone()
    return result
  }

  #enterLone(): void {
    if (this.#lone === undefined) return
    for (const key of this.#lone.keys) this.#latest.set(idOf(key), this.#lone.finished)
    this.#lone = undefined
  }
}
