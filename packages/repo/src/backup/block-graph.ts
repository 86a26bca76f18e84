import { type BareLink, ByteMap, LEAF_CODES, withRoom } from '@stowage/dag/internal'
import { CID } from 'multiformats/cid'
import { decode } from 'multiformats/hashes/digest'
import { readPages, writePages } from './page-file.js'

/** What the backup has of a block. */
export const State = {
  absent: 0,
  /** Checked against its hash, and durable. */
  stored: 1,
  /** In the store, but left by a run that did not finish. */
  unchecked: 2,
  /** MFS or a partial tag led to it in the last backup, and the source lacked it. */
  gap: 3,
} as const
export type State = (typeof State)[keyof typeof State]

const [NEEDED, FOLLOWED] = [1, 2]
/** In the place of a codec. Code 0 is no codec. */
const NO_LINKS = 0
const MAX_CODE = 2 ** 32 - 1
const PAGE_BYTES = 512 * 1024
/** In the file, an entry is its state, these numbers, its multihash and its links. The second number is the multihash's length. */
const HEAD = { size: 1, multihash: 5, code: 9, links: 13, bytes: 17 }

/**
 * The blocks of a backup with their links, and a mark on those that the present moment needs. With it a later backup reads
 * only new blocks, and knows which ones can go. Blocks go by numbers, in typed arrays, since there are millions.
 */
export class BlockGraph {
  /** By multihash: the codec under which the block's links are known. */
  readonly #blocks: ByteMap
  #states = new Uint8Array(0)
  #sizes = new Uint32Array(0)
  #marks = new Uint8Array(0)
  /** Where each block's list begins in `#lists`. A list is the number of its links, then a block and a codec for each. */
  #starts = new Uint32Array(0)
  #lists = new Uint32Array(0)
  #listsEnd = 0

  constructor(expected = 1) {
    this.#blocks = new ByteMap(expected)
    this.#makeRoom(expected)
  }

  /** `undefined` if the file is missing or damaged. */
  static async read(path: string, expected: number): Promise<BlockGraph | undefined> {
    const graph = new BlockGraph(Math.ceil(expected * 1.1))
    return (await readPages(path, (page) => graph.#addPage(page))) ? graph : undefined
  }

  get size(): number {
    return this.#blocks.size
  }

  /** The block's number. A new one is absent. */
  add(multihash: Uint8Array): number {
    return this.#blocks.entryOf(multihash) ?? this.#append(multihash, NO_LINKS)
  }

  multihashOf(block: number): Uint8Array {
    return this.#blocks.keyAt(block)
  }

  stateOf(block: number): State {
    return this.#states[block] as State
  }

  isInStore(block: number): boolean {
    return this.#states[block] === State.stored || this.#states[block] === State.unchecked
  }

  setState(block: number, state: State): void {
    this.#states[block] = state
  }

  setStored(block: number, size: number): void {
    this.#states[block] = State.stored
    this.#sizes[block] = size
  }

  /** The number and the size of the stored blocks. */
  total(): { blocks: number; bytes: number } {
    const total = { blocks: 0, bytes: 0 }
    for (let block = 0; block < this.size; block++) {
      if (this.#states[block] !== State.stored) continue
      total.blocks++
      total.bytes += this.#sizes[block] as number
    }
    return total
  }

  /**
   * Notes a block's links, and marks the stored blocks among them that have no links. Gives the others. Of the same bytes under
   * two codecs, the first is remembered.
   */
  addLinks({ multihash, code }: CID, links: BareLink[]): BareLink[] {
    const block = this.add(multihash.bytes)
    const isKept =
      this.#blocks.valueAt(block) === NO_LINKS &&
      code <= MAX_CODE &&
      links.every((link) => link.code <= MAX_CODE)
    let at = isKept ? this.#beginList(block, links.length) : 0
    const others = links.filter((link) => {
      const linked = this.add(link.multihash)
      if (isKept) {
        this.#lists[at++] = linked
        this.#lists[at++] = link.code
      }
      return !this.#needIfLeaf(linked, link.code)
    })
    if (isKept) this.#blocks.set(multihash.bytes, code)
    return others
  }

  clearMarks(): void {
    this.#marks.fill(0)
  }

  isNeeded(block: number): boolean {
    return this.#marks[block] !== 0
  }

  /** Marks the one block. */
  need(block: number): void {
    this.#marks[block] ||= NEEDED
  }

  /**
   * Marks a block and all beneath it, as far as the backup has them, and hands over the CIDs at which its knowledge ends.
   * Gives `false`, and does nothing, if that is at the block itself.
   */
  needAll(root: number, code: number, onUnknown: (cid: CID) => void): boolean {
    if (!this.#knows(root, code)) return false
    for (const due = [root]; due.length > 0; ) {
      const block = due.pop() as number
      if (this.#marks[block] === FOLLOWED) continue
      this.#marks[block] = FOLLOWED
      for (let [at, end] = this.#listOf(block); at < end; at += 2) {
        const [link, code] = [this.#lists[at] as number, this.#lists[at + 1] as number]
        if (this.#needIfLeaf(link, code)) continue
        if (this.#knows(link, code)) due.push(link)
        else onUnknown(CID.createV1(code, decode(this.multihashOf(link).slice())))
      }
    }
    return true
  }

  /** Writes the blocks that are needed, under new numbers. */
  write(path: string): Promise<void> {
    return writePages(path, this.#pages())
  }

  *#pages(): Generator<Uint8Array> {
    const numbers = new Uint32Array(this.size)
    for (let block = 0, count = 0; block < this.size; block++)
      if (this.isNeeded(block)) numbers[block] = count++
    let [page, view, length] = [new Uint8Array(0), new DataView(new ArrayBuffer(0)), 0]
    for (let block = 0; block < this.size; block++) {
      if (!this.isNeeded(block)) continue
      const multihash = this.multihashOf(block)
      const code = this.#needsLinksOf(block) ? this.#blocks.valueAt(block) : NO_LINKS
      const start = (this.#starts[block] as number) + 1
      const count = code === NO_LINKS ? 0 : (this.#lists[start - 1] as number)
      const bytes = HEAD.bytes + multihash.length + 8 * count
      if (length + bytes > page.length) {
        yield page.subarray(0, length)
        page = new Uint8Array(Math.max(PAGE_BYTES, bytes))
        view = new DataView(page.buffer)
        length = 0
      }
      page[length] = this.#states[block] === State.stored ? State.stored : State.gap
      view.setUint32(length + HEAD.size, this.#sizes[block] as number)
      view.setUint32(length + HEAD.multihash, multihash.length)
      view.setUint32(length + HEAD.code, code)
      view.setUint32(length + HEAD.links, count)
      page.set(multihash, length + HEAD.bytes)
      length += HEAD.bytes + multihash.length
      for (let at = start; at < start + 2 * count; at += 2, length += 8) {
        view.setUint32(length, numbers[this.#lists[at] as number] as number)
        view.setUint32(length + 4, this.#lists[at + 1] as number)
      }
    }
    yield page.subarray(0, length)
  }

  #addPage({ buffer, byteOffset, length }: Uint8Array): void {
    const [page, view] = [
      new Uint8Array(buffer, byteOffset, length),
      new DataView(buffer, byteOffset, length),
    ]
    for (let at = 0; at < length; ) {
      const end = at + HEAD.bytes + view.getUint32(at + HEAD.multihash)
      const code = view.getUint32(at + HEAD.code)
      const count = view.getUint32(at + HEAD.links)
      const block = this.#append(page.subarray(at + HEAD.bytes, end), code)
      this.#states[block] = page[at] as number
      this.#sizes[block] = view.getUint32(at + HEAD.size)
      at = end
      if (code === NO_LINKS) continue
      for (let to = this.#beginList(block, count); to < this.#listsEnd; at += 4)
        this.#lists[to++] = view.getUint32(at)
    }
  }

  #append(multihash: Uint8Array, code: number): number {
    this.#blocks.set(multihash, code)
    const { size } = this.#blocks
    if (size > this.#states.length) this.#makeRoom(size)
    return size - 1
  }

  #makeRoom(blocks: number): void {
    this.#states = withRoom(this.#states, blocks)
    this.#sizes = withRoom(this.#sizes, blocks)
    this.#marks = withRoom(this.#marks, blocks)
    this.#starts = withRoom(this.#starts, blocks)
  }

  /** Gives the place of the first link. */
  #beginList(block: number, count: number): number {
    const start = this.#listsEnd
    this.#listsEnd += 1 + 2 * count
    this.#lists = withRoom(this.#lists, this.#listsEnd)
    this.#starts[block] = start
    this.#lists[start] = count
    return start + 1
  }

  #listOf(block: number): [start: number, end: number] {
    const start = this.#starts[block] as number
    return [start + 1, start + 1 + 2 * (this.#lists[start] as number)]
  }

  #needIfLeaf(block: number, code: number): boolean {
    if (this.#states[block] !== State.stored) return false
    const isLeaf =
      LEAF_CODES.includes(code) ||
      (this.#knows(block, code) && this.#lists[this.#starts[block] as number] === 0)
    if (isLeaf) this.need(block)
    return isLeaf
  }

  #knows(block: number, code: number): boolean {
    return code !== NO_LINKS && this.#states[block] === State.stored && this.#blocks.valueAt(block) === code
  }

  /** A block that only a direct pin still keeps has links to blocks that leave the backup. */
  #needsLinksOf(block: number): boolean {
    if (this.#blocks.valueAt(block) === NO_LINKS) return false
    for (let [at, end] = this.#listOf(block); at < end; at += 2)
      if (!this.isNeeded(this.#lists[at] as number)) return false
    return true
  }
}
