import { ByteMap } from '@stowage/dag/internal'
import type { Write } from '@stowage/datastore-core'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'

const ignore = (): void => {}

export type HoldsKnown = (options: AbortOptions) => Promise<void>

/** What has to be spared beside the roots: all that is written or held at any time from the watch's start. */
export interface Watch {
  /** By multihash. */
  readonly spared: ByteMap
  /** The roots of the DAGs that are held without having been read. */
  readonly dags: CID[]
  end(): void
}

/**
 * Lets blocks be removed beside writers and pinners, with no lock between them.
 *
 * Whoever removes blocks first begins to watch, and is told of every block that is written or held from then on.
 * It picks a group to delete and hands it to the store in one synchronous step. So a write or a hold either
 * comes before that step, and its block is spared, or after it: a write then follows the delete in the store's
 * order, and a hold waits for the delete before anyone looks at its block.
 *
 * A whole DAG can be held by its root alone, if something keeps its blocks at that moment. Whoever removes blocks reads
 * the DAGs that have been held by the time it has read the roots. Any later one is then safe through what kept it.
 */
export class GcBarrier {
  hasSeenWrites = false
  readonly #holds = new Set<ByteMap>()
  /** Weak, so that a run whose loop is dropped without being ended costs nothing. */
  readonly #watchers = new Set<WeakRef<Watch>>()
  readonly #dags = new Map<ByteMap, CID[]>()
  readonly #holdWatchers = new Set<{ released: ByteMap[]; dags: CID[] }>()
  readonly #writing = new Set<Write[]>()
  readonly #deleting = new Map<string, Promise<unknown>>()
  readonly #walks = new Set<{ ended: Promise<void>; marksSince: number }>()
  #unpins = 0
  /** In a shared repo, resolves once every process has told its holds. Whoever removes blocks watches first, and then waits for it. */
  readonly holdsKnown: HoldsKnown

  constructor(holdsKnown: HoldsKnown = async () => {}) {
    this.holdsKnown = holdsKnown
  }

  watch(): Watch {
    const spared = new ByteMap()
    for (const hold of this.#holds) for (const multihash of hold.keys()) spared.set(multihash)
    for (const writes of this.#writing) for (const { key } of writes) spared.set(key.toBinary())
    // `end` refers to the watch, so whoever can still end it keeps it alive.
    const watch: Watch = {
      spared,
      dags: [...this.#dags.values()].flat(),
      end: () => {
        this.#watchers.delete(watcher)
        watch.dags.length = 0
      },
    }
    const watcher = new WeakRef(watch)
    this.#watchers.add(watcher)
    return watch
  }

  holdDag(hold: ByteMap, root: CID): void {
    const roots = this.#dags.get(hold) ?? []
    roots.push(root)
    this.#dags.set(hold, roots)
    for (const watcher of this.#watchers) watcher.deref()?.dags.push(root)
    for (const { dags } of this.#holdWatchers) dags.push(root)
  }

  /** It errs towards `true` while any DAG is held. */
  mayHold(multihash: Uint8Array): boolean {
    return this.#dags.size > 0 || [...this.#holds].some((hold) => hold.has(multihash))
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
    this.#dags.delete(hold)
    if (this.#holds.delete(hold)) for (const { released } of this.#holdWatchers) released.push(hold)
  }

  /** For the delete of a few blocks, which need not copy all holds. `wasHeld` covers the time from now on. */
  watchHolds(): Watch & { wasHeld(multihash: Uint8Array): boolean } {
    const spared = new ByteMap()
    const watch = { released: [spared], dags: [...this.#dags.values()].flat() }
    this.#holdWatchers.add(watch)
    return {
      spared,
      dags: watch.dags,
      wasHeld: (multihash) => [...this.#holds, ...watch.released].some((hold) => hold.has(multihash)),
      end: () => this.#holdWatchers.delete(watch),
    }
  }

  async writing(puts: Write[], write: () => Promise<void>): Promise<void> {
    this.hasSeenWrites = true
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
      const spared = watcher.deref()?.spared
      if (spared === undefined) this.#watchers.delete(watcher)
      else spared.set(multihash)
    }
  }
}
