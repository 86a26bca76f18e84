// Finds the live records whose keys have a hash. It takes about 7 bytes for each, beside the 12 of a segment's row.
//
// Buckets are chains of record ids. An id is the number of a page, which stands for 1,024 consecutive records of one
// segment, and a place in that page. The table grows by linear hashing, a bucket at a time, so it never pauses.
import type { Segment } from './segment.js'

const PAGE_BITS = 10
const PAGE_SIZE = 2 ** PAGE_BITS
const CHUNK_BITS = 14
const CHUNK_SIZE = 2 ** CHUNK_BITS
const MAX_LOAD = 1.5
/** Ends a chain. No record has this id, because page 0 is never given out. */
const NONE = 0

interface Page {
  segment: Segment
  /** The ordinal of its first record. */
  base: number
  /** For each record, the id of the next in its chain. */
  next: Uint32Array
}

export interface Location {
  segment: Segment
  ordinal: number
}

export class HashTable {
  size = 0
  /** The first id of each bucket, in chunks. */
  readonly #heads: Uint32Array[] = [new Uint32Array(CHUNK_SIZE)]
  readonly #pages: Array<Page | undefined> = [undefined]
  readonly #freePages: number[] = []
  readonly #pagesOf = new Map<Segment, number[]>()
  /** There are `#round + #split` buckets. Those below `#split` have been split in two in this round. */
  #round = CHUNK_SIZE
  #split = 0

  /** Grows for as many records in all. That costs nothing while the table is empty. */
  reserve(count: number): void {
    while (count > MAX_LOAD * (this.#round + this.#split)) this.#splitBucket()
  }

  /** Calls back for each record with the hash. */
  find(hash: number, found: (segment: Segment, ordinal: number) => void): void {
    for (let id = this.#head(this.#bucketOf(hash)); id !== NONE; ) {
      const { segment, base, next } = this.#pageOf(id)
      if (segment.hashOf(base + (id % PAGE_SIZE)) === hash) found(segment, base + (id % PAGE_SIZE))
      id = next[id % PAGE_SIZE] as number
    }
  }

  /** Adds the live records among those from `from` to before `to`. */
  add(segment: Segment, from: number, to: number): void {
    this.reserve(this.size + to - from)
    const pages = this.#pagesOf.get(segment) ?? []
    this.#pagesOf.set(segment, pages)
    while (pages.length * PAGE_SIZE < to) {
      const page = this.#freePages.pop() ?? this.#pages.length
      this.#pages[page] = { segment, base: pages.length * PAGE_SIZE, next: new Uint32Array(PAGE_SIZE) }
      pages.push(page)
    }
    for (let ordinal = from; ordinal < to; ordinal++) {
      if (segment.isDead(ordinal)) continue
      this.#link(idOf(pages, ordinal), segment.hashOf(ordinal))
      this.size++
    }
  }

  /** The record has to be in the table. */
  remove(segment: Segment, ordinal: number): void {
    const id = idOf(this.#pagesOf.get(segment) as number[], ordinal)
    const bucket = this.#bucketOf(segment.hashOf(ordinal))
    let links = this.#heads[bucket >>> CHUNK_BITS] as Uint32Array
    let at = bucket % CHUNK_SIZE
    while (links[at] !== id) {
      const earlier = links[at] as number
      links = this.#pageOf(earlier).next
      at = earlier % PAGE_SIZE
    }
    links[at] = this.#pageOf(id).next[id % PAGE_SIZE] as number
    this.size--
  }

  /** For a segment all of whose records have been removed. */
  forget(segment: Segment): void {
    for (const page of this.#pagesOf.get(segment) ?? []) {
      this.#pages[page] = undefined
      this.#freePages.push(page)
    }
    this.#pagesOf.delete(segment)
  }

  #pageOf(id: number): Page {
    return this.#pages[id >>> PAGE_BITS] as Page
  }

  #bucketOf(hash: number): number {
    const bucket = hash & (this.#round - 1)
    return bucket < this.#split ? hash & (2 * this.#round - 1) : bucket
  }

  #head(bucket: number): number {
    return (this.#heads[bucket >>> CHUNK_BITS] as Uint32Array)[bucket % CHUNK_SIZE] as number
  }

  #link(id: number, hash: number): void {
    const bucket = this.#bucketOf(hash)
    const heads = this.#heads[bucket >>> CHUNK_BITS] as Uint32Array
    this.#pageOf(id).next[id % PAGE_SIZE] = heads[bucket % CHUNK_SIZE] as number
    heads[bucket % CHUNK_SIZE] = id
  }

  #splitBucket(): void {
    const bucket = this.#split
    if (bucket % CHUNK_SIZE === 0) this.#heads.push(new Uint32Array(CHUNK_SIZE))
    this.#split += this.size === 0 ? CHUNK_SIZE - (bucket % CHUNK_SIZE) : 1
    if (this.#split === this.#round) {
      this.#round *= 2
      this.#split = 0
    }
    let id = this.#head(bucket)
    ;(this.#heads[bucket >>> CHUNK_BITS] as Uint32Array)[bucket % CHUNK_SIZE] = NONE
    while (id !== NONE) {
      const { segment, base, next } = this.#pageOf(id)
      const following = next[id % PAGE_SIZE] as number
      this.#link(id, segment.hashOf(base + (id % PAGE_SIZE)))
      id = following
    }
  }
}

const idOf = (pages: number[], ordinal: number): number =>
  (pages[ordinal >>> PAGE_BITS] as number) * PAGE_SIZE + (ordinal % PAGE_SIZE)
