import { unlessAbsent } from '@stowage/datastore-core/internal'
import type { Datastore } from '@stowage/interface-datastore'
import type { FencedWriter } from './fenced-writer.js'
import { CLOCK_KEY } from './format.js'

export const VERSIONS_PER_MS = 1000
/** The stored ceiling is this far ahead, so that few writes have to raise it. */
const RESERVE_MS = 100

/** Gives out versions: microseconds since 1970, or one more than the last where the system's clock is behind that. */
export class Clock {
  readonly #writer: FencedWriter
  #last: number
  /** No version above this has been given out, in any opening. */
  #ceiling: number
  #raising: Promise<void> | undefined

  private constructor(writer: FencedWriter, ceiling: number) {
    this.#writer = writer
    this.#last = ceiling
    this.#ceiling = ceiling
  }

  static async of(store: Datastore, writer: FencedWriter): Promise<Clock> {
    const stored = await unlessAbsent(() => store.get(CLOCK_KEY))
    const ceiling = Number(new TextDecoder().decode(stored))
    if (!Number.isSafeInteger(ceiling)) throw new Error(`its key ${CLOCK_KEY} is damaged`)
    // Without this wait, the first writes after a quick restart would be dated in the future.
    const ahead = ceiling / VERSIONS_PER_MS - Date.now()
    if (ahead > 0) await new Promise((resolve) => setTimeout(resolve, Math.min(ahead, RESERVE_MS) + 1))
    return new Clock(writer, ceiling)
  }

  /** Every later write has a higher version. */
  get last(): number {
    return this.#last
  }

  async next(): Promise<number> {
    const version = Math.max(Date.now() * VERSIONS_PER_MS, this.#last + 1)
    this.#last = version
    while (version > this.#ceiling) {
      this.#raising ??= this.#raise().finally(() => {
        this.#raising = undefined
      })
      await this.#raising
    }
    return version
  }

  async #raise(): Promise<void> {
    const ceiling = this.#last + RESERVE_MS * VERSIONS_PER_MS
    await this.#writer.commit([{ key: CLOCK_KEY, value: new TextEncoder().encode(String(ceiling)) }])
    this.#ceiling = ceiling
  }
}
