import { carNameOf, indexNameOf } from '../format/file-names.js'
import type { SealedSegment, SegmentName } from '../format/journal.js'
import { type IndexParts, Records } from '../format/records.js'
import { CAR_HEADER } from '../format/section.js'

/** Bounds what one step of loading, listing or compaction has to do. */
export const MAX_SEGMENT_RECORDS = 65_536

/** A file of records, and which of them are dead: deleted, or replaced by a later one. */
export class Segment extends Records {
  readonly origin: number
  readonly number: number
  readonly file: string
  readonly indexFile: string
  readonly first: number
  deadCount = 0
  deadBytes = 0
  /** Whether the store has let go of it. Its file may be gone or shorter, and its live records are elsewhere. */
  isRetired = false
  /** Whether its sequence numbers are those of a scan, and so may be higher than when a listing under way began. */
  isRenumbered = false
  #dead: Uint8Array = new Uint8Array()
  readonly #end: number | undefined
  #summed = { count: 0, checksum: 0 }

  /** Without `end`, its sequence numbers follow one another. */
  constructor(place: SegmentName & { first: number; end?: number }, index?: Partial<IndexParts>) {
    super(index)
    this.origin = place.origin
    this.number = place.number
    this.first = place.first
    this.#end = place.end
    this.file = carNameOf(place)
    this.indexFile = indexNameOf(place)
  }

  static empty(number: number, first: number): Segment {
    return new Segment({ origin: number, number, first })
  }

  get end(): number {
    return this.#end ?? this.first + this.count
  }

  /** Every manifest has it, so it is not worked out each time. */
  override get checksum(): number {
    if (this.#summed.count !== this.count) this.#summed = { count: this.count, checksum: super.checksum }
    return this.#summed.checksum
  }

  get liveCount(): number {
    return this.count - this.deadCount
  }

  get liveBytes(): number {
    return this.bytes - CAR_HEADER.length - this.deadBytes
  }

  /** A bit for each record, which is set if it is dead. Zeros at the end may be left out. */
  get dead(): Uint8Array {
    return this.#dead
  }

  isDead(ordinal: number): boolean {
    return hasBit(this.#dead, ordinal)
  }

  markDead(ordinal: number): void {
    if (this.isDead(ordinal)) return
    if (ordinal >>> 3 >= this.#dead.length) {
      const dead = new Uint8Array((this.count + 7) >>> 3)
      dead.set(this.#dead)
      this.#dead = dead
    }
    this.#dead[ordinal >>> 3] = (this.#dead[ordinal >>> 3] as number) | (1 << (ordinal & 7))
    this.deadCount++
    this.deadBytes += this.lengthOf(ordinal)
  }

  /** The ordinals that are alive here, and dead in a bitmap. */
  *killedIn(dead: Uint8Array): Generator<number> {
    for (let at = 0; at < dead.length; at++) {
      if (dead[at] === (this.#dead[at] ?? 0)) continue
      for (let ordinal = 8 * at; ordinal < Math.min(8 * at + 8, this.count); ordinal++)
        if (hasBit(dead, ordinal) && !this.isDead(ordinal)) yield ordinal
    }
  }

  markAllDead(dead: Uint8Array): void {
    for (const ordinal of this.killedIn(dead)) this.markDead(ordinal)
  }

  toManifest(): SealedSegment {
    const { origin, number, first, end, count, bytes, keyBytes } = this
    const dead = Buffer.from(this.#dead).toString('base64')
    return { origin, number, first, end, count, bytes, keyBytes, checksum: this.checksum, dead }
  }
}

export function hasBit(bitmap: Uint8Array, ordinal: number): boolean {
  return ordinal >>> 3 < bitmap.length && (((bitmap[ordinal >>> 3] as number) >>> (ordinal & 7)) & 1) === 1
}
