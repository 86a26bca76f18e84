// A body holds the block that it is sending, and those that it has read ahead. All bodies share one budget for them.
// Past it, the body that has waited longest gives up its blocks, and reads them again when its client wants more.
// So memory depends neither on the number of slow clients nor on the size of the blocks.
import { awaitedLater, isInline } from '@stowage/dag/internal'
import { AbortError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { ServedBlocks } from './served-blocks.js'

const BUDGET = 32 * 1024 * 1024
/** For one body. */
const MAX_AHEAD = { blocks: 64, bytes: 4 * 1024 * 1024 }
/** For all bodies together. A read that is under way is not in the budget yet. */
const MAX_READS_AHEAD = 64
/** A body reads ahead this share of what its client has taken without a pause. */
const AHEAD_SHARE = 1 / 8

/** What the bodies of one gateway hold. */
export class Budget {
  bytes = 0
  readsAhead = 0
  /** The least recently used first. */
  readonly holders = new Set<HeldBlocks>()

  get hasRoom(): boolean {
    return this.bytes < BUDGET / 2
  }
}

interface Held {
  reading: Promise<Uint8Array>
  /** What it counts in the budget. */
  size: number
}

/** The blocks of one response. CIDs are told apart as objects, which a walk keeps from its preview to its visit. */
export class HeldBlocks {
  readonly #source: ServedBlocks
  readonly #budget: Budget
  readonly #held = new Map<CID, Held>()
  #current: CID | undefined
  /** Since the client last paused. */
  #takenBytes = 0
  /** Follows a larger block at once, and smaller ones slowly. */
  #usualSize = 1
  #readsUntilPreview = 0
  #isClosed = false

  constructor(source: ServedBlocks, budget: Budget) {
    this.#source = source
    this.#budget = budget
  }

  /** Holds the block in place of the one that was asked for before. */
  get(cid: CID): Promise<Uint8Array> {
    if (this.#isClosed) return Promise.reject(new AbortError('The response has ended.'))
    if (cid !== this.#current) {
      if (this.#current !== undefined) this.#takenBytes += this.#release(this.#current)
      this.#current = cid
    }
    this.#budget.holders.delete(this)
    this.#budget.holders.add(this)
    return (this.#held.get(cid) ?? this.#read(cid)).reading
  }

  /** Reads some blocks of those that come next, several at a time, since a store reads those together. */
  readonly readAhead = (upcoming: (most: number) => CID[]): void => {
    if (this.#isClosed || this.#readsUntilPreview-- > 0) return
    const bytes = Math.min(MAX_AHEAD.bytes, this.#takenBytes * AHEAD_SHARE)
    const most = Math.min(MAX_AHEAD.blocks, Math.floor(bytes / this.#usualSize))
    if (most === 0) return
    const cids = upcoming(most)
    this.#readsUntilPreview = cids.length >> 2
    const budget = this.#budget
    for (const cid of cids) {
      if (budget.readsAhead >= MAX_READS_AHEAD || this.#held.size > 2 * MAX_AHEAD.blocks) return
      if (this.#held.has(cid) || isInline(cid)) continue
      budget.readsAhead++
      const done = (): number => budget.readsAhead--
      this.#read(cid).reading.then(done, done)
    }
  }

  /** For a block that may have been read ahead, and is passed over. */
  skip(cid: CID): void {
    this.#release(cid)
  }

  notePause(): void {
    this.#takenBytes = 0
  }

  close(): void {
    this.#isClosed = true
    this.#releaseAll()
  }

  #read(cid: CID): Held {
    const budget = this.#budget
    const count = (bytes: Uint8Array): Uint8Array => {
      this.#usualSize = Math.max(bytes.length, this.#usualSize * 0.9, 1)
      if (this.#held.get(cid) !== held) return bytes
      held.size = bytes.length
      budget.bytes += bytes.length
      budget.holders.add(this)
      for (const holder of budget.holders) {
        if (budget.bytes <= BUDGET) break
        if (holder !== this) holder.#releaseAll()
      }
      return bytes
    }
    const held: Held = { reading: awaitedLater(this.#source.get(cid).then(count)), size: 0 }
    this.#held.set(cid, held)
    return held
  }

  #release(cid: CID): number {
    const size = this.#held.get(cid)?.size ?? 0
    this.#held.delete(cid)
    this.#budget.bytes -= size
    return size
  }

  #releaseAll(): void {
    for (const cid of this.#held.keys()) this.#release(cid)
    this.#budget.holders.delete(this)
    this.notePause()
  }
}
