// The journal says which records count. It is a header and then frames, and is only appended to, or replaced whole.
//
//   header   "stowage pack 1", a line feed and a zero; then 8 random bytes, which tell one journal from the next
//   frame    its own offset, the length of its body, a CRC-32 of the header and the body; then the body
//
// The first frame is the manifest, in JSON. Each later one is a commit, or is empty. An empty frame is written
// after a flush, so it proves that all before it was durable: a bad frame before one is damage, and not a torn write.
import { randomBytes } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { damagedStore } from '../damage.js'
import { bytesOf, type IndexParts, ROW_BYTES, wordsOf } from './records.js'

const VERSION = 1
const MAGIC = Buffer.from(`stowage pack ${VERSION}\n\0`)
export const JOURNAL_HEADER_BYTES: number = MAGIC.length + 8
const FRAME_HEAD_BYTES = 12

export interface SegmentName {
  /** The number of the oldest segment that its records were first written to. */
  origin: number
  number: number
}

export interface SealedSegment extends SegmentName {
  /** Its records' sequence numbers lie from `first` to before `end`. */
  first: number
  end: number
  count: number
  bytes: number
  keyBytes: number
  /** The CRC-32 of its rows. */
  checksum: number
  /** In base64: a bit for each record that is deleted or replaced, lowest first. */
  dead: string
}

export interface Manifest {
  seed: number
  /** Oldest first. */
  sealed: SealedSegment[]
  /** The segment that the commits add to. It is empty when the manifest is written. */
  open: { number: number; first: number }
  /** The number for the next segment that compaction writes. No file has a number above this and the open one. */
  spare: number
}

/** One atomic change. Its body is the number of rows, the number of kills, the rows, the kills and the keys. */
export interface Commit extends IndexParts {
  /** For each record that it deletes or replaces, the number of its segment and its ordinal. */
  kills: Int32Array
}

export interface Frame {
  /** Its offset, and that of the next frame. */
  start: number
  end: number
  body: Buffer
}

export function encodeJournal(manifest: Manifest): Buffer {
  const header = Buffer.concat([MAGIC, randomBytes(8)])
  return Buffer.concat([header, encodeFrame(header, header.length, Buffer.from(JSON.stringify(manifest)))])
}

export function encodeFrame(header: Uint8Array, offset: number, body: Uint8Array = new Uint8Array()): Buffer {
  return Buffer.concat([bytesOf(Uint32Array.of(offset, body.length, checksumOf(header, body))), body])
}

/** zlib ignores the starting value for an empty view that has no memory behind it. */
const checksumOf = (header: Uint8Array, body: Uint8Array): number =>
  body.length === 0 ? crc32(header) : crc32(body, crc32(header))

export function encodeCommit({ rows, kills, keys }: Commit): Buffer {
  return Buffer.concat([Uint32Array.of(rows.length / 3, kills.length / 2), rows, kills, keys].map(bytesOf))
}

export function decodeCommit(body: Buffer): Commit {
  const rowsEnd = 8 + body.readUInt32LE(0) * ROW_BYTES
  const killsEnd = rowsEnd + body.readUInt32LE(4) * 8
  return {
    rows: wordsOf(body.subarray(8, rowsEnd)),
    kills: wordsOf(body.subarray(rowsEnd, killsEnd)),
    keys: body.subarray(killsEnd),
  }
}

export function decodeManifest(
  journal: Buffer,
  path: string,
): { header: Buffer; manifest: Manifest; end: number } {
  const header = Buffer.from(journal.subarray(0, JOURNAL_HEADER_BYTES))
  const frame = frameAt(header, journal, 0, JOURNAL_HEADER_BYTES)
  if (frame === undefined) throw damagedStore(`The start of ${path} is damaged.`)
  if (!header.subarray(0, MAGIC.length).equals(MAGIC)) {
    const version = /^stowage pack (\d+)/.exec(header.toString('latin1'))?.[1]
    throw new Error(`it has version ${version} of the format, and this release reads version ${VERSION}`)
  }
  return { header, manifest: JSON.parse(frame.body.toString()), end: frame.end }
}

/** The whole frames at the start of `bytes`, which lie at `offset`. `isDamaged` if a bad frame had been flushed. */
export function decodeFrames(
  header: Buffer,
  bytes: Buffer,
  offset: number,
): { frames: Frame[]; isDamaged: boolean } {
  const frames: Frame[] = []
  let at = 0
  for (let frame = frameAt(header, bytes, offset, at); frame; frame = frameAt(header, bytes, offset, at)) {
    frames.push(frame)
    at = frame.end - offset
  }
  for (; at < bytes.length; at++)
    if (frameAt(header, bytes, offset, at)?.body.length === 0) return { frames, isDamaged: true }
  return { frames, isDamaged: false }
}

/** The offset of a confirmation that was copied from this journal. It is 0 for any other bytes. */
export function offsetOfCopy(header: Buffer, copy: Buffer | undefined): number {
  if (copy?.length !== FRAME_HEAD_BYTES) return 0
  return frameAt(header, copy, copy.readUInt32LE(0), 0)?.start ?? 0
}

function frameAt(header: Buffer, bytes: Buffer, offset: number, at: number): Frame | undefined {
  if (at + FRAME_HEAD_BYTES > bytes.length || bytes.readUInt32LE(at) !== offset + at) return undefined
  const end = at + FRAME_HEAD_BYTES + bytes.readUInt32LE(at + 4)
  const body = bytes.subarray(at + FRAME_HEAD_BYTES, end)
  const isWhole = end <= bytes.length && checksumOf(header, body) === bytes.readUInt32LE(at + 8)
  return isWhole ? { start: offset + at, end: offset + end, body } : undefined
}
