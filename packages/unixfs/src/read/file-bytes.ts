import { awaitedLater } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'
import { fileSizeOf, type Node } from '../node-format.js'
import { FileWalk, type Span } from './file-walk.js'
import type { LoadNode } from './nodes.js'

/** How many of the next blocks are read at once, and how many may be waiting on all levels together. */
const WINDOW = 16
const MAX_WAITING = 32

/** The bytes of a file from `from` up to `to`. It reads only the blocks that have some, and a few ahead. */
export async function* fileBytes(
  load: LoadNode,
  root: { cid: CID; node: Node },
  from = 0,
  to = Infinity,
): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  const walk = new FileWalk(root.cid, fileSizeOf(root.node), from, to)
  const waiting = new Map<Span, Promise<Node | undefined>>()
  const readAhead = (): void => {
    for (const [at, span] of walk.upcoming(WINDOW).entries())
      if (!waiting.has(span) && (waiting.size < MAX_WAITING || at === 0))
        waiting.set(span, awaitedLater(load(span.cid)))
  }

  for (let span = walk.take(); span !== undefined; readAhead(), span = walk.take()) {
    const node = span.depth === 0 ? root.node : await waiting.get(span)
    waiting.delete(span)
    const bytes = walk.visit(span, node)
    if (bytes.length > 0) yield bytes as Uint8Array<ArrayBuffer>
  }
}
