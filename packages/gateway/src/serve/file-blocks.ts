import { decodeNode, FileWalk, type Span } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import type { BlockPart } from './body.js'
import type { ExpansionMeter } from './expansion.js'
import type { HeldBlocks } from './held-blocks.js'

/** A link takes most of a kilobyte in memory, so a response remembers only so many of a node. */
const LINKS_AT_A_TIME = 32

export interface FileRange {
  cid: CID
  size: number
  from: number
  to: number
}

/** The range is that of the wanted bytes within the block. It is empty if the block has only links. */
export interface FileBlock extends BlockPart {
  blockSize: number
}

/** The blocks that hold a range of a file, or lead to it, in order. `skips` passes over one with all beneath it. */
export async function* fileBlocks(
  held: HeldBlocks,
  meter: ExpansionMeter,
  { cid, size, from, to }: FileRange,
  skips?: (span: Span) => boolean,
): AsyncGenerator<FileBlock> {
  const walk = new FileWalk(cid, size, from, to, LINKS_AT_A_TIME)
  const upcoming = (most: number): CID[] => walk.upcoming(most).map(({ cid }) => cid)

  // A function of its own, because a paused generator keeps all of its variables alive.
  async function visit(span: Span): Promise<FileBlock> {
    const reading = held.get(span.cid)
    held.readAhead(upcoming)
    const block = await reading
    meter.count(span.cid, block.length)
    const node = decodeNode(span.cid, block)
    const bytes = walk.visit(span, node)
    const start = bytes.length === 0 ? 0 : bytes.byteOffset - block.byteOffset
    const isLeaf = !node?.links?.length
    return { cid: span.cid, from: start, to: start + bytes.length, blockSize: block.length, isLeaf }
  }

  for (let span = walk.take(); span !== undefined; span = walk.take()) {
    if (span.resumesAt !== undefined) await visit(span)
    else if (skips?.(span)) held.skip(span.cid)
    else yield await visit(span)
  }
}
