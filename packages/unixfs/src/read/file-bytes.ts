import { awaitedLater } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'
import { checkDepth, MAX_BLOCK_BYTES } from '../limits.js'
import { fileSizeOf, invalid, type Node } from '../node-format.js'
import { type LoadNode, typeOf } from './nodes.js'

/** How many of the next blocks are read at once, and how many may be waiting on all levels together. */
const WINDOW = 16
const MAX_WAITING = 32

/** A part of the file: the node that has `size` bytes from `start` on. */
interface Span {
  cid: CID
  start: number
  size: number
  depth: number
  loading?: Promise<Node | undefined>
}

/** The bytes of a file from `from` up to `to`. It reads only the blocks that have some, and a few ahead. */
export async function* fileBytes(
  load: LoadNode,
  root: { cid: CID; node: Node },
  from = 0,
  to = Infinity,
): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  const first = {
    cid: root.cid,
    start: 0,
    size: fileSizeOf(root.node),
    depth: 0,
    loading: Promise.resolve(root.node),
  }
  /** The next is last. */
  const due: Span[] = [first]
  let waiting = 1
  const readAhead = (): void => {
    for (const span of due.slice(-WINDOW).reverse()) {
      if (span.loading === undefined && (waiting < MAX_WAITING || span === due.at(-1))) {
        span.loading = awaitedLater(load(span.cid))
        waiting++
      }
      // Its own blocks come before any after it.
      if (span.size > MAX_BLOCK_BYTES) return
    }
  }

  for (; due.length > 0; readAhead()) {
    const { cid, start, size, depth, loading } = due.pop() as Span
    const node = await loading
    waiting--
    if (node === undefined || typeOf(node) !== 'file' || fileSizeOf(node) !== size)
      throw invalid(cid, `the file ${root.cid} needs it to hold ${size} bytes, and it does not`)
    checkDepth(depth, () => `The file ${root.cid}`)

    const { data, links = [], sizes = [] } = node
    let end = start + size
    for (let at = links.length - 1; at >= 0; at--) {
      const size = sizes[at] as number
      end -= size
      if (Math.max(end, from) < Math.min(end + size, to))
        due.push({ cid: links[at]?.cid as CID, start: end, size, depth: depth + 1 })
    }
    const bytes = data?.subarray(Math.max(0, from - start), Math.max(0, to - start))
    if (bytes?.length) yield bytes as Uint8Array<ArrayBuffer>
  }
}
