import { ByteMap } from '@stowage/dag/internal'
import type { Write } from '@stowage/datastore-core'
import { Key } from '@stowage/interface-datastore'

const ignore = (): void => {}

/**
 * Lets blocks be removed beside writers and pinners, with no lock between them.
 *
 * Whoever removes blocks first begins to watch, and is told of every block that is written or held from then on.
 * It picks a group to delete and hands it to the store in one synchronous step. So a write or a hold either
 * comes before that step, and its block is spared, or after it: a write then follows the delete in the store's
 * order, and a hold waits for the delete before anyone looks at its block.
 */
export class GcBarrier {
  readonly #holds = new Set<ByteMap>()
  /** Weak, so that a run whose loop is dropped without being ended costs nothing. */
  readonly #watchers = new Set<WeakRef<ByteMap>>()
  readonly #released = new Set<ByteMap[]>()
  readonly #writing = new Set<Write[]>()
  readonly #deleting = new Map<string, Promise<unknown>>()
  readonly #walks = new Set<{ ended: Promise<void>; marksSince: number }>()
  #unpins = 0

  /** `spared` has the multihashes of all blocks that are being written or held, now or until `end`. */
  watch(): { spared: ByteMap; end(): void } {
    const spared = new ByteMap()
    for (const hold of this.#holds) for (const multihash of hold.keys()) spared.set(multihash)
    for (const writes of this.#writing) for (const { key } of writes) spared.set(key.toBinary())
    const watcher = new WeakRef(spared)
    this.#watchers.add(watcher)
    return { spared, end: () => this.#watchers.delete(watcher) }
  }

  /** Adds a block to a hold, which is in force until it is released. Gives the delete to wait for, if any. */
  hold(hold: ByteMap, multihash: Uint8Array): Promise<void> | undefined {
    this.#holds.add(hold)
    hold.getOrSet(multihash)
    return this.touch(multihash)
  }

  /** Spares a block in the runs that have begun, as a write would. Gives the delete to wait for, if any. */
  touch(multihash: Uint8Array): Promise<void> | undefined {
    if (this.#watchers.size > 0) this.#spare(multihash)
    if (this.#deleting.size === 0) return undefined
    return this.#deleting.get(String(Key.fromBinary(multihash)))?.then(ignore, ignore)
  }

  release(hold: ByteMap): void {
    if (this.#holds.delete(hold)) for (const released of this.#released) released.push(hold)
  }

  /** For the delete of a few blocks, which need not copy all holds. `wasHeld` covers the time from now on. */
  watchHolds(): { wasHeld(multihash: Uint8Array): boolean; end(): void } {
    const released: ByteMap[] = []
    this.#released.add(released)
    return {
      wasHeld: (multihash) => [...this.#holds, ...released].some((hold) => hold.has(multihash)),
      end: () => this.#released.delete(released),
    }
  }

  async writing(puts: Write[], write: () => Promise<void>): Promise<void> {
    if (this.#watchers.size > 0) for (const { key } of puts) this.#spare(key.toBinary())
    this.#writing.add(puts)
    try {
      await write()
    } finally {
      this.#writing.delete(puts)
    }
  }

  /** The work must not settle before the delete has really ended, so it takes no signal. */
  async deleting(keys: Key[], work: Promise<void>): Promise<void> {
    const names = keys.map(String)
    for (const name of names) this.#deleting.set(name, work)
    try {
      await work
    } finally {
      for (const name of names) if (this.#deleting.get(name) === work) this.#deleting.delete(name)
    }
  }

  /** Has removals wait for a walk: one that marks what the roots keep, or one that checks a new pin. */
  walking<T>(kind: 'mark' | 'pin', work: Promise<T>): Promise<T> {
    const end = (): void => void this.#walks.delete(walk)
    const walk = { ended: work.then(end, end), marksSince: kind === 'mark' ? this.#unpins : Infinity }
    this.#walks.add(walk)
    return work
  }

  /** For a sweep, which could otherwise take blocks from under a pin that was asked for first, or an older root. */
  async walksEnded(): Promise<void> {
    await Promise.all([...this.#walks].map(({ ended }) => ended))
  }

  noteUnpin(): void {
    this.#unpins++
  }

  /** For a delete: a mark that may be reading a pin that has gone would take a missing block for damage. */
  outdatedMarks(): Array<Promise<void>> {
    return [...this.#walks].filter(({ marksSince }) => marksSince < this.#unpins).map(({ ended }) => ended)
  }

  #spare(multihash: Uint8Array): void {
    for (const watcher of this.#watchers) {
      const spared = watcher.deref()
      if (spared === undefined) this.#watchers.delete(watcher)
      else spared.set(multihash)
    }
  }
}
