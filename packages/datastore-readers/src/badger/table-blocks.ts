// A block has up to 100 entries, and then one with an empty key. An entry has a header, the part of its key that it
// does not share with the block's first key, two bytes of flags, a time of expiry, and a value or a pointer to one.
import { MalformedError, Reader } from '@stowage/datastore-level/internal'
import type { Purpose, Rows, Value, ValuePointer } from '../frame/engine.js'
import { checkFlags, FLAGS, hasExpired, splitKey } from './entries.js'
import { placeIn, type ValueLog } from './value-log.js'

/** The lengths of the shared key, the rest of the key and all that follows, and the place of the entry before. */
export const ENTRY_HEADER_BYTES = 10
/** A block can have 6 MiB. Of one that is larger than this, the keys are kept, and a value is read when it is wanted. */
const MAX_KEPT_BYTES: Record<Purpose, number> = { lookup: 32 * 1024, scan: 1024 * 1024 }
const VALUE_OBJECT_BYTES = 100

interface Entry {
  key: string
  version: number
  flags: number
  expiresAt: number
  valueStart: number
  end: number
}

/** How many bytes from a block's start hold its first key. Takes at least the first header. */
export function firstKeyEnd(block: Buffer): number {
  return ENTRY_HEADER_BYTES + block.readUInt16BE(2)
}

/** With its version. */
export function firstKeyOf(block: Buffer): string {
  return block.toString('latin1', ENTRY_HEADER_BYTES, firstKeyEnd(block))
}

/** `undefined` if the block is empty. */
export function lastKeyOf(block: Buffer): string | undefined {
  return entriesIn(block).at(-1)?.key
}

/** `valueAt` points to a part of the block in its file, for when the block is too large to keep. */
export function rowsIn(
  block: Buffer,
  purpose: Purpose,
  log: ValueLog,
  valueAt: (start: number, end: number) => ValuePointer,
): Rows {
  const entries = entriesIn(block)
  const isKept = block.length <= MAX_KEPT_BYTES[purpose]
  const values = entries.map(({ key, version, flags, valueStart, end }) => {
    if (flags & FLAGS.delete) return null
    if (flags & FLAGS.pointer) return log.pointer(key, version, placeIn(block.subarray(valueStart, end)))
    return isKept ? block.subarray(valueStart, end) : valueAt(valueStart, end)
  })
  return new BlockRows(entries, values, isKept ? block.length : 0)
}

class BlockRows implements Rows {
  readonly keys: string[]
  readonly sequences: number[]
  readonly bytes: number
  readonly #expiries: number[]
  readonly #values: Array<Value | null>

  constructor(entries: Entry[], values: Array<Value | null>, keptBytes: number) {
    this.keys = entries.map(({ key }) => key)
    this.sequences = entries.map(({ version }) => version)
    this.bytes = keptBytes + VALUE_OBJECT_BYTES * values.length
    this.#expiries = entries.map(({ expiresAt }) => expiresAt)
    this.#values = values
  }

  isDelete(at: number): boolean {
    return this.#values[at] === null || hasExpired(this.#expiries[at] as number)
  }

  valueAt(at: number): Value {
    return this.#values[at] as Value
  }
}

function entriesIn(bytes: Buffer): Entry[] {
  const entries: Entry[] = []
  const firstKey = firstKeyOf(bytes)
  for (const reader = new Reader(bytes); ; ) {
    const at = reader.skip(ENTRY_HEADER_BYTES)
    const [shared, rest] = [bytes.readUInt16BE(at), bytes.readUInt16BE(at + 2)]
    if (shared + rest === 0) {
      if (reader.at + bytes.readUInt16BE(at + 4) === bytes.length) return entries
      throw new MalformedError('a block ends too early')
    }
    if (shared > firstKey.length) throw new MalformedError('a key shares more than there is')
    const { key, version } = splitKey(firstKey.slice(0, shared) + reader.latin1(rest))
    if (key < (entries.at(-1)?.key ?? '')) throw new MalformedError('the keys are out of order')

    const end = reader.at + bytes.readUInt16BE(at + 4)
    const flags = reader.byte()
    checkFlags(flags)
    // These flags are the application's, and Kubo sets none.
    reader.skip(1)
    const expiresAt = reader.varint()
    const valueStart = reader.skip(end - reader.at)
    entries.push({ key, version, flags, expiresAt, valueStart, end })
  }
}
