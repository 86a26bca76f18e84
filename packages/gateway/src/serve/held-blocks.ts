// A body holds the block that it is sending, and those that it has read ahead. All bodies share one budget for them.
// Past it, the body that has waited longest gives up its blocks, and reads them again when its client wants more.
// So memory depends neither on the number of slow clients nor on the size of the blocks.
import { awaitedLater, isInline } from '@stowage/dag/internal'
import { AbortError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { free } from './freeing.js'
import { ReadGate } from './read-gate.js'
import type { ServedBlocks } from './served-blocks.js'

const BUDGET = 16 * 1024 * 1024
/** For one body. */
const MAX_AHEAD = { blocks: 64, bytes: 4 * 1024 * 1024 }
/** What the objects around a block take, with its CID. */
const BLOCK_OVERHEAD = 4096
/** A body reads ahead this share of what its client has taken without a pause. */
const AHEAD_SHARE = 1 / 8

/** What the bodies of one gateway hold. */
export class Budget {
  bytes = 0
  /** A read that is under way is not in `bytes` yet. */
  readonly reads = new ReadGate()
  /** The least recently used first. A response of one chunk is not among them, since it waits for no client. */
  readonly holders = new Set<HeldBlocks>()

  get hasRoom(): boolean {
    return this.bytes < BUDGET / 2
  }
}

interface Held {
  reading: Promise<Uint8Array>
  /** Once it has been read, and so counts in the budget. */
  bytes: Uint8Array | undefined
  /** Whether nothing else refers to its bytes, so that they can be freed with it. */
  isUnused: boolean
}

/** The blocks of one response. CIDs are told apart as objects, which a walk keeps from its preview to its visit. */
export class HeldBlocks {
  readonly #source: ServedBlocks
  readonly #budget: Budget
  readonly #held = new Map<CID, Held>()
  #current: CID | undefined
  /** Since the client last paused. */
  #takenBytes = 0
  #handedBytes = 0
  /** Follows a larger block at once, and smaller ones slowly. */
  #usualSize = 1
  #readsUntilPreview = 0
  #isStreaming = false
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
    const held = this.#held.get(cid) ?? this.#read(cid)
    held.isUnused = false
    return held.reading
  }

  /** Says that no view of the block is in use any more, until it is asked for again. */
  noteUnused(cid: CID): void {
    const held = this.#held.get(cid)
    if (held !== undefined) held.isUnused = true
  }

  /** Reads some blocks of those that come next, several at a time, since a store reads those together. */
  readonly readAhead = (upcoming: (most: number) => CID[]): void => {
    if (this.#isClosed || this.#readsUntilPreview-- > 0) return
    const bytes = Math.min(MAX_AHEAD.bytes, this.#takenBytes * AHEAD_SHARE)
    const most = Math.min(MAX_AHEAD.blocks, Math.floor(bytes / this.#usualSize))
    if (most === 0) return
    const cids = upcoming(most)
    this.#readsUntilPreview = cids.length >> 2
    for (const cid of cids) {
      if (!this.#budget.reads.isOpen || this.#held.size > 2 * MAX_AHEAD.blocks) return
      if (!this.#held.has(cid) && !isInline(cid)) this.#read(cid)
    }
  }

  /** For a block that may have been read ahead, and is passed over. */
  skip(cid: CID): void {
    this.#release(cid)
  }

  /** For a block whose bytes the client now has. They count in the budget until `noteTaken`, and cannot be given up. */
  handOver(cid: CID, length: number): void {
    this.#release(cid)
    if (this.#isClosed) return
    this.#handedBytes += length
    this.#budget.bytes += length
  }

  noteTaken(): void {
    this.#takenBytes += this.#handedBytes
    this.#budget.bytes -= this.#handedBytes
    this.#handedBytes = 0
  }

  /** Puts a body last among those that give up their blocks. */
  noteActive(): void {
    this.#isStreaming = true
    this.#budget.holders.delete(this)
    if (!this.#isClosed) this.#budget.holders.add(this)
  }

  notePause(): void {
    this.#takenBytes = 0
  }

  close(): void {
    this.#isClosed = true
    this.noteTaken()
    this.#releaseAll()
  }

  #read(cid: CID): Held {
    const budget = this.#budget
    const count = (bytes: Uint8Array): Uint8Array => {
      this.#usualSize = Math.max(bytes.length, this.#usualSize * 0.9, 1)
      if (this.#held.get(cid) !== held) return bytes
      held.bytes = bytes
      budget.bytes += bytes.length + BLOCK_OVERHEAD
      if (this.#isStreaming) budget.holders.add(this)
      for (const holder of budget.holders) {
        if (budget.bytes <= BUDGET) break
        if (holder !== this) holder.#releaseAll()
      }
      return bytes
    }
    const held: Held = {
      reading: awaitedLater(this.#source.get(cid).then(count)),
      bytes: undefined,
      isUnused: true,
    }
    this.#held.set(cid, held)
    return held
  }

  #release(cid: CID): number {
    const { bytes, isUnused } = this.#held.get(cid) ?? {}
    this.#held.delete(cid)
    if (bytes === undefined) return 0
    const { length } = bytes
    this.#budget.bytes -= length + BLOCK_OVERHEAD
    if (isUnused) free(bytes)
    return length
  }

  #releaseAll(): void {
    for (const cid of this.#held.keys()) this.#release(cid)
    this.#budget.holders.delete(this)
    this.notePause()
  }
}
