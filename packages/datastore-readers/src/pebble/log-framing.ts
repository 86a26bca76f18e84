import {
  BLOCK_BYTES,
  Checksum,
  checksumOf,
  type Fragment,
  hasUnwrittenPart,
} from '@stowage/datastore-level/internal'
import type { Framing, Torn } from '../frame/record-log.js'

// Pebble writes a new log over an old one. So its fragments add the log's number (4 bytes) to LevelDB's header, as the
// types 5 to 8. The types 9 to 12 then add an offset (8) up to which the file had been flushed. An empty fragment with
// the next number, and no checksum, closes the log. LevelDB's own types are left to the manifest.

const [LENGTH_AT, TYPE_AT, NUMBER_AT, FLUSHED_AT] = [4, 6, 7, 11]
const [SHORT_HEADER_BYTES, LONG_HEADER_BYTES] = [11, 19]
const [FIRST_SHORT_TYPE, FIRST_LONG_TYPE, LAST_TYPE] = [5, 9, 12]
/** A type, counted from the first of its four. */
const [FULL, FIRST, LAST] = [0, 1, 3]

export class LogFraming implements Framing {
  readonly #number = Buffer.alloc(4)
  readonly #closingMark = Buffer.alloc(SHORT_HEADER_BYTES)

  constructor(logNumber: number) {
    this.#number.writeUInt32LE(logNumber >>> 0)
    this.#closingMark[TYPE_AT] = FIRST_SHORT_TYPE
    this.#closingMark.writeUInt32LE((logNumber + 1) >>> 0, NUMBER_AT)
  }

  *fragmentsIn(block: Buffer, from: number): Generator<Fragment | 'closed' | 'stale'> {
    for (let at = from; at + SHORT_HEADER_BYTES <= block.length; ) {
      const data = dataAt(block, at)
      if (data !== undefined && this.#isOwn(block, at)) {
        const type = ((block[at + TYPE_AT] as number) - FIRST_SHORT_TYPE) % 4
        yield {
          at,
          data,
          startsRecord: type === FULL || type === FIRST,
          endsRecord: type === FULL || type === LAST,
        }
        at = endAt(block, at)
        continue
      }
      if (this.#isClosingMark(block, at)) return yield 'closed'
      // Zeros fill the end of a block that has no room for a header.
      if (at + LONG_HEADER_BYTES > BLOCK_BYTES && block.subarray(at).every((byte) => byte === 0)) return
      yield { at, data: undefined, startsRecord: false, endsRecord: false }
      // An old log's fragments begin each block that this log has not reached.
      if (data !== undefined) return yield 'stale'
      at = this.#nextAfter(block, at)
    }
  }

  /** What an old log has left, or a write over it that was cut off, can look like anything but a nearly sound fragment. */
  wasAltered(block: Buffer, at: number): boolean {
    const stored = block.readUInt32LE(at)
    const end = endAt(block, at)
    if (!this.#isOwn(block, at)) {
      if (!hasKnownType(block, at) || end > block.length) return false
      const sum = new Checksum().add(block.subarray(at + TYPE_AT, at + NUMBER_AT)).add(this.#number)
      return sum.add(block.subarray(at + FLUSHED_AT, end)).value === stored
    }
    const mark = block.indexOf(this.#closingMark, at)
    const logEnd = mark >= 0 ? mark : block.length
    // If the checksum fits these bytes, it is the length that is wrong.
    if (end !== logEnd) return checksumOf(block.subarray(at + TYPE_AT, logEnd)) === stored
    // A fragment that ends where the log does was written to its end.
    return logEnd < BLOCK_BYTES && !hasUnwrittenPart(block, at, end)
  }

  /** A power cut can keep a later write and lose an earlier one, but only if that one had not been flushed. */
  showsDamage(block: Buffer, at: number, torn: Torn): boolean {
    if (headerBytesAt(block, at) === SHORT_HEADER_BYTES) return true
    if (block.readBigUInt64LE(at + FLUSHED_AT) > torn.position) return true
    const tornEnd = Math.min(endAt(torn.block, torn.at), torn.block.length)
    return !hasUnwrittenPart(torn.block, torn.at, tornEnd)
  }

  unwrittenAt(block: Buffer, at: number): Buffer | undefined {
    return this.#isOwn(block, at) ? undefined : block.subarray(at, at + SHORT_HEADER_BYTES)
  }

  /** Where to go on after an unsound fragment: at the next sound one of this log. */
  #nextAfter(block: Buffer, unsound: number): number {
    for (let found = unsound + NUMBER_AT; ; ) {
      found = block.indexOf(this.#number, found + 1)
      if (found < 0) return block.length
      if (dataAt(block, found - NUMBER_AT) !== undefined) return found - NUMBER_AT
    }
  }

  #isOwn(block: Buffer, at: number): boolean {
    return block.readUInt32LE(at + NUMBER_AT) === this.#number.readUInt32LE()
  }

  #isClosingMark(block: Buffer, at: number): boolean {
    return this.#closingMark.equals(block.subarray(at, at + SHORT_HEADER_BYTES))
  }
}

function hasKnownType(block: Buffer, at: number): boolean {
  const type = block[at + TYPE_AT] as number
  return type >= FIRST_SHORT_TYPE && type <= LAST_TYPE
}

function headerBytesAt(block: Buffer, at: number): number {
  return (block[at + TYPE_AT] as number) >= FIRST_LONG_TYPE ? LONG_HEADER_BYTES : SHORT_HEADER_BYTES
}

function endAt(block: Buffer, at: number): number {
  return at + headerBytesAt(block, at) + block.readUInt16LE(at + LENGTH_AT)
}

/** Of a fragment of any log. `undefined` if it is unsound. */
function dataAt(block: Buffer, at: number): Buffer | undefined {
  const end = endAt(block, at)
  if (!hasKnownType(block, at) || end > block.length) return undefined
  const isSound = checksumOf(block.subarray(at + TYPE_AT, end)) === block.readUInt32LE(at)
  return isSound ? block.subarray(at + headerBytesAt(block, at), end) : undefined
}
