// A block has up to 100 entries, and then one with an empty key. An entry has a header, the part of its key that it
// does not share with the block's first key, two bytes of flags, a time of expiry, and a value or a pointer to one.
import { MalformedError, Reader } from '@stowage/datastore-level/internal'
import type { BlockIndex, Rows } from '../frame/engine.js'
import { checkFlags, FLAGS, hasExpired, splitKey } from './entries.js'
import { placeIn, type ValueLog } from './value-log.js'

/** The lengths of the shared key, the rest of the key and all that follows, and the place of the entry before. */
export const ENTRY_HEADER_BYTES = 10
/** A block can have 6 MiB. One that is larger than the first of these is read in pieces of about the second. */
const [MAX_WHOLE_BYTES, PIECE_BYTES] = [128 * 1024, 16 * 1024]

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
  return entriesOfBlock(block).at(-1)?.key
}

/** The rows of the block at this position of its table, or an index of its pieces. */
export function decodeBlock(block: Buffer, position: number, log: ValueLog): Rows | BlockIndex {
  const entries = entriesOfBlock(block)
  if (block.length <= MAX_WHOLE_BYTES) return rowsOf(block, entries, log)

  const index = pieceIndex(firstKeyOf(block), log)
  let start = 0
  for (const entry of entries) {
    if (entry.end - start < PIECE_BYTES && entry !== entries.at(-1)) continue
    index.lastKeys.push(entry.key)
    index.starts.push(position + start)
    index.ends.push(position + entry.end)
    start = entry.end
  }
  return index
}

/** A function of its own, so that `decode` does not keep the whole block in memory. */
function pieceIndex(firstKey: string, log: ValueLog): BlockIndex {
  const decode = (piece: Buffer): Rows => rowsOf(piece, entriesIn(piece, firstKey), log)
  return { lastKeys: [], starts: [], ends: [], decode }
}

function entriesOfBlock(block: Buffer): Entry[] {
  const entries = entriesIn(block, firstKeyOf(block))
  const end = entries.at(-1)?.end ?? 0
  if (end + ENTRY_HEADER_BYTES + block.readUInt16BE(end + 4) !== block.length)
    throw new MalformedError('a block ends too early')
  return entries
}

function entriesIn(bytes: Buffer, firstKey: string): Entry[] {
  const entries: Entry[] = []
  for (const reader = new Reader(bytes); !reader.done; ) {
    const at = reader.skip(ENTRY_HEADER_BYTES)
    const [shared, rest] = [bytes.readUInt16BE(at), bytes.readUInt16BE(at + 2)]
    if (shared + rest === 0) break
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
  return entries
}

function rowsOf(bytes: Buffer, entries: Entry[], log: ValueLog): Rows {
  const pointers = entries.map(({ key, version, flags, valueStart, end }) =>
    flags & FLAGS.pointer ? log.pointer(key, version, placeIn(bytes.subarray(valueStart, end))) : undefined,
  )
  return {
    keys: entries.map(({ key }) => key),
    sequences: entries.map(({ version }) => version),
    // Each entry is also an object.
    bytes: bytes.length + 128 * entries.length,
    isDelete(at) {
      const { flags, expiresAt } = entries[at] as Entry
      return (flags & FLAGS.delete) !== 0 || hasExpired(expiresAt)
    },
    valueAt(at) {
      const { valueStart, end } = entries[at] as Entry
      return pointers[at] ?? bytes.subarray(valueStart, end)
    },
  }
}
