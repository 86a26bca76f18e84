import type { Tracker } from '../peer/tracker.js'

/**
 * Pins with a fault that the tracker has yet to settle. Its events do not tell when that happens: a pin may be removed,
 * or be made whole by the repair of another that shares its blocks.
 */
export class OpenFaults {
  readonly #tracker: Tracker
  readonly #cids = new Set<string>()

  constructor(tracker: Tracker) {
    this.#tracker = tracker
  }

  /** Call it only while the tracker has a task for the pin. Returns whether the pin is new here. */
  add(cid: string): boolean {
    return this.#cids.size < this.#cids.add(cid).size
  }

  /** Forgets those that are settled, and gives the rest. */
  async list(): Promise<string[]> {
    const cids = [...this.#cids]
    for (const [at, { status }] of (await this.#tracker.reports(cids, {})).entries())
      if (status === 'pinned' || status === 'unpinned') this.#cids.delete(cids[at] as string)
    return [...this.#cids]
  }
}
