import { open } from 'node:fs/promises'
import { Checksum, checksumOf } from './encoding.js'

// LevelDB's log format, which its manifest also has: blocks of 32 KiB that hold fragments of records. A
// fragment has a checksum (4 bytes), a length (2) and a type (1) before its data.

export const BLOCK_BYTES = 32_768
const HEADER_BYTES = 7
const SECTOR_BYTES = 512
const [FULL, FIRST, LAST] = [1, 2, 4]

export interface Fragment {
  /** Where its header begins in the block. */
  at: number
  /** `undefined` if the fragment is cut short or fails its checksum. */
  data: Buffer | undefined
  startsRecord: boolean
  endsRecord: boolean
}

export async function* fragmentsOf(path: string): AsyncGenerator<Fragment[]> {
  for await (const block of blocksOf(path)) yield [...fragmentsIn(block)]
}

/** Whether the first fragment that is unsound, if there is one, was altered rather than torn. */
export async function isAlteredLog(path: string): Promise<boolean> {
  for await (const block of blocksOf(path))
    for (const { at, data } of fragmentsIn(block)) if (data === undefined) return wasAltered(block, at)
  return false
}

async function* blocksOf(path: string): AsyncGenerator<Buffer> {
  const file = await open(path)
  try {
    for (let position = 0; ; position += BLOCK_BYTES) {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(BLOCK_BYTES), 0, BLOCK_BYTES, position)
      yield buffer.subarray(0, bytesRead)
      // What a writer appends after this read would seem to follow a torn record.
      if (bytesRead < BLOCK_BYTES) return
    }
  } finally {
    await file.close()
  }
}

/** The fragments of one block, which is shorter than the others if it is the last. */
export function* fragmentsIn(block: Buffer, from = 0): Generator<Fragment> {
  for (let at = from; at + HEADER_BYTES <= block.length; ) {
    const data = dataAt(block, at)
    const type = block[at + 6]
    yield {
      at,
      data,
      startsRecord: type === FULL || type === FIRST,
      endsRecord: type === FULL || type === LAST,
    }
    if (data !== undefined) at += HEADER_BYTES + data.length
    // The file ends within this fragment. Its value may hold anything, another log's records too.
    else if (endAt(block, at) > block.length && endAt(block, at) <= BLOCK_BYTES) return
    // The length is right, so the value is skipped: a search in it could find another log's records.
    else if (isBoundary(block, endAt(block, at))) at = endAt(block, at)
    // The length may be what is damaged, so the next sound fragment is searched for.
    else for (at++; at + HEADER_BYTES <= block.length && dataAt(block, at) === undefined; ) at++
  }
}

/**
 * Whether an unsound fragment was once whole, and so is no write that is under way or that a crash has cut off. Those
 * leave a file that ends early, or sectors of zeros.
 */
export function wasAltered(block: Buffer, at: number): boolean {
  const end = endAt(block, at)
  if (end > BLOCK_BYTES) return true
  if (end <= block.length) return !hasUnwrittenPart(block, at, end)
  // If the checksum fits fewer bytes, it is the length that is wrong.
  const sum = new Checksum()
  for (let last = at + 6; last < block.length; last++)
    if (sum.add(block.subarray(last, last + 1)).value === block.readUInt32LE(at)) return true
  return false
}

/** Whether a sector that these bytes touch is all zeros, from `at` on. */
export function hasUnwrittenPart(block: Buffer, at: number, end: number): boolean {
  for (let sector = at - (at % SECTOR_BYTES); sector < end; sector += SECTOR_BYTES)
    if (block.subarray(Math.max(at, sector), sector + SECTOR_BYTES).every((byte) => byte === 0)) return true
  return false
}

function isBoundary(block: Buffer, at: number): boolean {
  return at + HEADER_BYTES <= block.length && dataAt(block, at) !== undefined
}

function endAt(block: Buffer, at: number): number {
  return at + HEADER_BYTES + block.readUInt16LE(at + 4)
}

function dataAt(block: Buffer, at: number): Buffer | undefined {
  const end = endAt(block, at)
  const type = block.readUInt8(at + 6)
  if (type < FULL || type > LAST || end > block.length) return undefined
  const sound = checksumOf(block.subarray(at + 6, end)) === block.readUInt32LE(at)
  return sound ? block.subarray(at + HEADER_BYTES, end) : undefined
}
