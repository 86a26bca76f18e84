// Finds the live records whose keys have a hash. It takes about 6 bytes for each, beside the 12 of a segment's row.
//
// Buckets are chains of record ids. An id is the number of a page, which stands for 1,024 consecutive records of one
// segment, and a place in that page. The table grows by linear hashing, a bucket at a time, so it never pauses.
import type { Segment } from './segment.js'

const PAGE_BITS = 10
const PAGE_SIZE = 1 << PAGE_BITS
const IN_PAGE = PAGE_SIZE - 1
const FIRST_BUCKETS = 1024
/** The first chunk of buckets doubles up to this size. Copying more would hold up the event loop. */
const CHUNK_BITS = 22
const CHUNK_SIZE = 1 << CHUNK_BITS
const IN_CHUNK = CHUNK_SIZE - 1
const MAX_LOAD = 2
/** Ends a chain. No record has this id, because page 0 is never given out. */
const NONE = 0

interface Page {
  segment: Segment
  /** The ordinal of its first record. */
  base: number
  /** For each record, the id of the next in its chain. */
  next: Int32Array
}

export interface Location {
  segment: Segment
  ordinal: number
}

export class HashTable {
  size = 0
  /** The first id of each bucket, in chunks. */
  readonly #heads: Int32Array[] = [new Int32Array(FIRST_BUCKETS)]
  readonly #pages: Array<Page | undefined> = [undefined]
  readonly #freePages: number[] = []
  readonly #pagesOf = new Map<Segment, number[]>()
  /** There are `#round + #split` buckets. Those below `#split` have been split in two in this round. */
  #round = FIRST_BUCKETS
  #split = 0

  /** Grows for as many records in all. That costs nothing while the table is empty. */
  reserve(count: number): void {
    while (count > MAX_LOAD * (this.#round + this.#split)) this.#splitBucket()
  }

  /** Calls back for each record with the hash. */
  find(hash: number, found: (segment: Segment, ordinal: number) => void): void {
    for (let id = this.#head(this.#bucketOf(hash)); id !== NONE; ) {
      const { segment, base, next } = this.#pageOf(id)
      if (segment.hashOf(base + (id & IN_PAGE)) === hash) found(segment, base + (id & IN_PAGE))
      id = next[id & IN_PAGE] as number
    }
  }

  /** Adds the live records among those from `from` to before `to`. */
  add(segment: Segment, from: number, to: number): void {
    this.reserve(this.size + to - from)
    const pages = this.#pagesOf.get(segment) ?? []
    this.#pagesOf.set(segment, pages)
    while (pages.length * PAGE_SIZE < to) {
      const page = this.#freePages.pop() ?? this.#pages.length
      this.#pages[page] = { segment, base: pages.length * PAGE_SIZE, next: new Int32Array(PAGE_SIZE) }
      pages.push(page)
    }
    for (let start = from; start < to; start = (start | IN_PAGE) + 1)
      this.#addFromPage(pages[start >>> PAGE_BITS] as number, start, Math.min(to, (start | IN_PAGE) + 1))
  }

  /** Opening runs this for every record. The buckets are found first, since cache misses overlap only in a short loop. */
  #addFromPage(page: number, from: number, to: number): void {
    const { segment, next } = this.#pages[page] as Page
    const { rows } = segment
    const start = from & IN_PAGE
    const end = start + to - from
    for (let at = start, ordinal = from; at < end; at++, ordinal++) {
      const isDead = segment.isDead(ordinal)
      next[at] = isDead ? -1 : this.#bucketOf(rows[3 * ordinal] as number)
      if (!isDead) this.size++
    }
    const heads = this.#heads
    const firstId = page << PAGE_BITS
    for (let at = start; at < end; at++) {
      const bucket = next[at] as number
      if (bucket < 0) continue
      const chunk = heads[bucket >> CHUNK_BITS] as Int32Array
      next[at] = chunk[bucket & IN_CHUNK] as number
      chunk[bucket & IN_CHUNK] = firstId | at
    }
  }

  /** The record has to be in the table. */
  remove(segment: Segment, ordinal: number): void {
    const id = idOf(this.#pagesOf.get(segment) as number[], ordinal)
    const bucket = this.#bucketOf(segment.hashOf(ordinal))
    let links = this.#heads[bucket >>> CHUNK_BITS] as Int32Array
    let at = bucket & IN_CHUNK
    while (links[at] !== id) {
      const earlier = links[at] as number
      links = this.#pageOf(earlier).next
      at = earlier & IN_PAGE
    }
    links[at] = this.#pageOf(id).next[id & IN_PAGE] as number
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
    // One more bit counts if the bucket has been split. A branch on that could not be predicted.
    return bucket | (hash & this.#round & ((bucket - this.#split) >> 31))
  }

  #head(bucket: number): number {
    return (this.#heads[bucket >>> CHUNK_BITS] as Int32Array)[bucket & IN_CHUNK] as number
  }

  #link(id: number, hash: number): void {
    const bucket = this.#bucketOf(hash)
    const heads = this.#heads[bucket >>> CHUNK_BITS] as Int32Array
    this.#pageOf(id).next[id & IN_PAGE] = heads[bucket & IN_CHUNK] as number
    heads[bucket & IN_CHUNK] = id
  }

  #addBuckets(): void {
    const heads = new Int32Array(Math.min(2 * this.#round, CHUNK_SIZE))
    if (this.#round < CHUNK_SIZE) heads.set(this.#heads.pop() as Int32Array)
    this.#heads.push(heads)
  }

  #splitBucket(): void {
    const bucket = this.#split
    if ((bucket & IN_CHUNK) === 0) this.#addBuckets()
    this.#split += this.size === 0 ? FIRST_BUCKETS - (bucket % FIRST_BUCKETS) : 1
    if (this.#split === this.#round) {
      this.#round *= 2
      this.#split = 0
    }
    let id = this.#head(bucket)
    ;(this.#heads[bucket >>> CHUNK_BITS] as Int32Array)[bucket & IN_CHUNK] = NONE
    while (id !== NONE) {
      const { segment, base, next } = this.#pageOf(id)
      const following = next[id & IN_PAGE] as number
      this.#link(id, segment.hashOf(base + (id & IN_PAGE)))
      id = following
    }
  }
}

const idOf = (pages: number[], ordinal: number): number =>
  (pages[ordinal >>> PAGE_BITS] as number) * PAGE_SIZE + (ordinal & IN_PAGE)
