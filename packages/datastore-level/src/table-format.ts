import { checksumOf, MalformedError, Reader, uncompress } from './encoding.js'

// A table is a row of blocks, each followed by its compression (1 byte) and a checksum (4). The blocks of data come
// first. A footer gives the positions of two index blocks, whose values are the positions of all the others.

export const FOOTER_BYTES = 48
export const CHECKSUM_BYTES = 4
export const [UNCOMPRESSED, SNAPPY] = [0, 1]
/** The kinds of write, in tables and in logs. */
export const [DELETE, PUT] = [0, 1]
const MAGIC = 0xdb4775248b80fb57n
/** A stored key ends in the kind of write (1 byte) and its sequence number (7). */
const TRAILER_BYTES = 8

/** Where a block lies, with its compression byte. Its checksum begins at `end`. */
export type Extent = { start: number; end: number }

/** The entries of a block, as columns. A key has one character for each byte, and a value is a range of the block. */
export interface BlockEntries {
  keys: string[]
  /** These two stay empty for a block whose keys have no trailer. */
  sequences: number[]
  kinds: number[]
  valueStarts: number[]
  valueEnds: number[]
}

export function indexesIn(footer: Buffer): { meta: Extent; data: Extent } {
  if (footer.length !== FOOTER_BYTES || footer.readBigUInt64LE(FOOTER_BYTES - 8) !== MAGIC)
    throw new MalformedError('the footer is missing')
  const handles = new Reader(footer)
  return { meta: extentIn(handles), data: extentIn(handles) }
}

export function extentIn(handle: Reader): Extent {
  const start = handle.varint()
  return { start, end: start + handle.varint() + 1 }
}

/** The blocks that an index block lists. */
export function extentsIn(block: Buffer, { valueStarts, valueEnds }: BlockEntries): Extent[] {
  return valueStarts.map((start, at) => extentIn(new Reader(block, start, valueEnds[at])))
}

/** Takes a block with its compression and checksum. Gives `undefined` for a compression other than Snappy. */
export function contentsOf(stored: Buffer): Buffer | undefined {
  const end = stored.length - CHECKSUM_BYTES
  if (end < 1 || checksumOf(stored.subarray(0, end)) !== stored.readUInt32LE(end))
    throw new MalformedError('a block fails its checksum')
  const packed = stored.subarray(0, end - 1)
  if (stored[end - 1] !== SNAPPY) return stored[end - 1] === UNCOMPRESSED ? packed : undefined
  const block = uncompress(packed)
  if (block === undefined) throw new MalformedError('a block cannot be uncompressed')
  return block
}

export function userKeyOf(stored: string): string {
  if (stored.length < TRAILER_BYTES) throw new MalformedError('a key is cut short')
  return stored.slice(0, -TRAILER_BYTES)
}

/** A key gives only what it does not share with the key before it. The block ends with offsets and their count. */
export function entriesIn(block: Buffer, keys: 'with trailers' | 'plain' = 'with trailers'): BlockEntries {
  const end = block.length < 4 ? -1 : block.length - 4 * (block.readUInt32LE(block.length - 4) + 1)
  if (end < 0) throw new MalformedError('a block is cut short')
  const trailerBytes = keys === 'plain' ? 0 : TRAILER_BYTES
  const entries: BlockEntries = { keys: [], sequences: [], kinds: [], valueStarts: [], valueEnds: [] }
  const reader = new Reader(block, 0, end)
  let key = Buffer.allocUnsafe(128)
  for (let length = 0; !reader.done; ) {
    const sharedBytes = reader.varint()
    const ownBytes = reader.varint()
    const valueBytes = reader.varint()
    const own = reader.skip(ownBytes)
    if (sharedBytes > length || sharedBytes + ownBytes < trailerBytes)
      throw new MalformedError('a key is cut short')
    length = sharedBytes + ownBytes
    if (length > key.length) key = Buffer.concat([key], 2 * length)
    // For so few bytes, a loop is faster than `copy`.
    for (let at = 0; at < ownBytes; at++) key[sharedBytes + at] = block[own + at] as number
    entries.keys.push(key.toString('latin1', 0, length - trailerBytes))
    entries.valueStarts.push(reader.skip(valueBytes))
    entries.valueEnds.push(reader.at)
    if (trailerBytes === 0) continue
    const low = key.readUInt32LE(length - 8)
    entries.kinds.push(low & 0xff)
    entries.sequences.push(key.readUInt32LE(length - 4) * 2 ** 24 + (low >>> 8))
  }
  return entries
}
