import { CID } from 'multiformats/cid'

/** A block to visit, and how many levels of links to follow from it. */
export interface WalkItem {
  cid: CID
  root: CID
  depth: number
}

/** A CID takes most of a kilobyte as an object, and a block can have 250,000. Past this many, they wait as bytes. */
const MAX_UNPACKED = 8192
const PACK_SIZE = 64

/** Links of one block, with their CIDs' bytes in a row. */
interface Pack extends Omit<WalkItem, 'cid'> {
  packed: Uint8Array
}

/** The blocks that a walk has yet to visit. Its memory is about that of the blocks that link to them. */
export class WalkStack {
  readonly #entries: Array<WalkItem | Pack>
  readonly #maxUnpacked: number

  /** The last comes first. `isFrugal` is for one of many walks at once. */
  constructor(roots: WalkItem[], isFrugal = false) {
    this.#maxUnpacked = isFrugal ? 0 : MAX_UNPACKED
    this.#entries = [...roots]
  }

  get isEmpty(): boolean {
    return this.#entries.length === 0
  }

  /** The first of them comes next. */
  push(links: CID[], root: CID, depth: number): void {
    const entries = this.#entries
    const unpacked = Math.max(PACK_SIZE, this.#maxUnpacked - entries.length)
    let end = links.length
    for (; end > unpacked; end -= PACK_SIZE) {
      const some = links.slice(end - PACK_SIZE, end)
      const packed = new Uint8Array(some.reduce((sum, { bytes }) => sum + bytes.length, 0))
      let at = 0
      for (const { bytes } of some) {
        packed.set(bytes, at)
        at += bytes.length
      }
      entries.push({ packed, root, depth })
    }
    while (end > 0) entries.push({ cid: links[--end] as CID, root, depth })
  }

  pop(): WalkItem {
    this.#unpackTop()
    return this.#entries.pop() as WalkItem
  }

  /** The item that comes next, and some that follow it: `most` at most. */
  peek(most: number): WalkItem[] {
    this.#unpackTop()
    return this.#entries
      .slice(-most)
      .filter((entry) => 'cid' in entry)
      .reverse()
  }

  #unpackTop(): void {
    const top = this.#entries.at(-1)
    if (top === undefined || 'cid' in top) return
    this.#entries.pop()
    const links: CID[] = []
    for (let rest = top.packed; rest.length > 0; ) {
      const [cid, after] = CID.decodeFirst(rest)
      links.push(cid)
      rest = after
    }
    this.push(links, top.root, top.depth)
  }
}
