import { ByteMap, isInline, withRoom } from '@stowage/dag/internal'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'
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
const PAGE_BYTES = 256 * 1024

/**
 * The blocks of a backup with their links, and a mark on those that the present moment needs. With it a later backup reads
 * only new blocks, and knows which ones can go. Blocks go by numbers, in typed arrays, since there are millions.
 */
export class BlockGraph {
  /** By multihash: the codec under which the block's links are known. */
  readonly #blocks: ByteMap
  #states = new Uint8Array(0)
  #marks = new Uint8Array(0)
  /** Where each block's list begins in `#lists`. A list is the number of its links, then a block and a codec for each. */
  #starts = new Uint32Array(0)
  #lists = new Uint32Array(0)
  #listsEnd = 0

  constructor(expected?: number) {
    this.#blocks = new ByteMap(expected)
  }

  /** `undefined` if the file is missing or damaged. */
  static async read(path: string, expected: number): Promise<BlockGraph | undefined> {
    const graph = new BlockGraph(expected)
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

  count(state: State): number {
    let count = 0
    for (let block = 0; block < this.size; block++) if (this.#states[block] === state) count++
    return count
  }

  /** Of the same bytes under two codecs, the first is remembered. `isLeaf` tells the CIDs that never have links. */
  setLinks({ multihash, code }: CID, links: readonly CID[], isLeaf: (cid: CID) => boolean): void {
    const block = this.add(multihash.bytes)
    if (this.#blocks.valueAt(block) !== NO_LINKS || [{ code }, ...links].some((cid) => cid.code > MAX_CODE))
      return
    const stored = links.filter((link) => !(isInline(link) && isLeaf(link)))
    let at = this.#beginList(block, stored.length)
    for (const link of stored) {
      this.#lists[at++] = this.add(link.multihash.bytes)
      this.#lists[at++] = isLeaf(link) ? RAW : link.code
    }
    this.#blocks.set(multihash.bytes, code)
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
        if (code === RAW && this.#states[link] === State.stored) this.need(link)
        else if (this.#knows(link, code)) due.push(link)
        else onUnknown(CID.createV1(code, decode(this.multihashOf(link).slice())))
      }
    }
    return true
  }

  /** Writes the blocks that are needed, under new numbers. */
  write(path: string): Promise<void> {
    return writePages(path, this.#pages())
  }

  /** An entry is a state in one byte, and in four each: the multihash's length, the codec and the number of links. Then come the multihash and the links. */
  *#pages(): Generator<Uint8Array> {
    const numbers = new Uint32Array(this.size)
    for (let block = 0, count = 0; block < this.size; block++)
      if (this.isNeeded(block)) numbers[block] = count++
    let [page, length] = [Buffer.allocUnsafe(PAGE_BYTES), 0]
    for (let block = 0; block < this.size; block++) {
      if (!this.isNeeded(block)) continue
      const multihash = this.multihashOf(block)
      const code = this.#needsLinksOf(block) ? this.#blocks.valueAt(block) : NO_LINKS
      const [start, end] = code === NO_LINKS ? [0, 0] : this.#listOf(block)
      const bytes = 13 + multihash.length + 4 * (end - start)
      if (length + bytes > page.length) {
        yield page.subarray(0, length)
        page = Buffer.allocUnsafe(Math.max(PAGE_BYTES, bytes))
        length = 0
      }
      page[length++] = this.#states[block] === State.stored ? State.stored : State.gap
      length = page.writeUInt32LE(multihash.length, length)
      length = page.writeUInt32LE(code, length)
      length = page.writeUInt32LE((end - start) / 2, length)
      page.set(multihash, length)
      length += multihash.length
      for (let at = start; at < end; at += 2) {
        length = page.writeUInt32LE(numbers[this.#lists[at] as number] as number, length)
        length = page.writeUInt32LE(this.#lists[at + 1] as number, length)
      }
    }
    yield page.subarray(0, length)
  }

  #addPage(page: Buffer): void {
    const bytes = new Uint8Array(page.buffer, page.byteOffset, page.length)
    for (let at = 0; at < page.length; ) {
      const [end, code, count] = [
        at + 13 + page.readUInt32LE(at + 1),
        page.readUInt32LE(at + 5),
        page.readUInt32LE(at + 9),
      ]
      const block = this.#append(bytes.subarray(at + 13, end), code)
      this.#states[block] = page[at] as number
      at = end
      if (code === NO_LINKS) continue
      for (let to = this.#beginList(block, count); to < this.#listsEnd; at += 4)
        this.#lists[to++] = page.readUInt32LE(at)
    }
  }

  #append(multihash: Uint8Array, code: number): number {
    this.#blocks.set(multihash, code)
    this.#states = withRoom(this.#states, this.size)
    this.#marks = withRoom(this.#marks, this.size)
    this.#starts = withRoom(this.#starts, this.size)
    return this.size - 1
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
