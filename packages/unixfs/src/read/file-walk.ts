import type { CID } from 'multiformats/cid'
import { checkDepth, MAX_BLOCK_BYTES } from '../limits.js'
import { fileSizeOf, invalid, NOTHING, type Node } from '../node-format.js'
import { typeOf } from './nodes.js'

/** A part of a file: the node that has `size` bytes from `start` on. */
export interface Span {
  cid: CID
  start: number
  size: number
  depth: number
  /** Of a node that is visited again: the first of its links that is still to be followed. */
  resumesAt?: number
}

/** The order of the nodes that hold a file's bytes from `from` up to `to`. Its caller reads them, and it keeps none. */
export class FileWalk {
  readonly #root: CID
  readonly #from: number
  readonly #to: number
  readonly #width: number
  /** The next is last. */
  readonly #due: Span[]

  /** It remembers `width` links of a node at a time, and then visits the node again. */
  constructor(root: CID, size: number, from: number, to: number, width = Infinity) {
    this.#root = root
    this.#from = from
    this.#to = to
    this.#width = width
    this.#due = [{ cid: root, start: 0, size, depth: 0 }]
  }

  take(): Span | undefined {
    return this.#due.pop()
  }

  /** The spans that are worth reading ahead, the next first. */
  upcoming(most: number): Span[] {
    const spans = this.#due.slice(-most).reverse()
    // The blocks beneath a large span come before any after it.
    const large = spans.findIndex(({ size }) => size > MAX_BLOCK_BYTES)
    return large === -1 ? spans : spans.slice(0, large + 1)
  }

  /** Follows the links of a span that was taken, and gives the wanted bytes that its node holds itself. */
  visit(span: Span, node: Node | undefined): Uint8Array {
    const { cid, start, size, depth, resumesAt } = span
    if (node === undefined || typeOf(node) !== 'file' || fileSizeOf(node) !== size)
      throw invalid(cid, `the file ${this.#root} needs it to hold ${size} bytes, and it does not`)
    checkDepth(depth, () => `The file ${this.#root}`)

    const { data = NOTHING, links = [], sizes = [] } = node
    const beneath: Span[] = []
    let end = start + data.length
    for (const [at, link] of links.entries()) {
      const size = sizes[at] as number
      end += size
      if (at < (resumesAt ?? 0) || Math.max(end - size, this.#from) >= Math.min(end, this.#to)) continue
      // So that a node with very many links is not decoded very often.
      if (beneath.length >= Math.max(this.#width, links.length / 16)) {
        beneath.push({ ...span, resumesAt: at })
        break
      }
      beneath.push({ cid: link.cid, start: end - size, size, depth: depth + 1 })
    }
    for (const next of beneath.reverse()) this.#due.push(next)
    if (resumesAt !== undefined) return NOTHING
    return data.subarray(Math.max(0, this.#from - start), Math.max(0, this.#to - start))
  }
}
