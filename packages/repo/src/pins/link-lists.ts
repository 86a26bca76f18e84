// What each pinned block links to, stored so that no DAG has to be read to learn whether a block is pinned. A list follows
// from its block alone: it is never stale, all roots share it, and one that is lost can be made again.
import { LEAF_CODES, syncSha256 } from '@stowage/dag/internal'
import { Key, type Pair } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'

export const LINK_LISTS = new Key('/stowage/links')

/** An id is the last 14 bytes of a multihash, and 2 for the codec. */
export const ID_BYTES = 16
const HASH_BYTES = 14
/** In the place of a codec: a run of links from a longer list. */
const RUN = 0xffff
/** A longer list is cut into runs where its links say, so that two versions of a large directory share most runs. */
const MAX_UNCUT = 24
const MAX_RUN = 64
/** Fits an item of DynamoDB. */
const RECORD_BYTES = 256 * 1024

function idFrom(hash: Uint8Array, codec: number): Uint8Array {
  const id = new Uint8Array(ID_BYTES)
  for (let at = 0; at < HASH_BYTES; at++) id[at] = hash[hash.length - HASH_BYTES + at] ?? 0
  id[HASH_BYTES] = codec >> 8
  id[HASH_BYTES + 1] = codec
  return id
}

/** Anyone can choose the last bytes of an identity multihash, so that is hashed first. Its code is 0. */
export const idUnder = (multihash: Uint8Array, codec: number): Uint8Array =>
  idFrom(multihash[0] === 0 ? syncSha256(multihash) : multihash, codec)

export const idOf = ({ multihash, code }: CID): Uint8Array =>
  idUnder(multihash.bytes, code < 0x8000 ? code : 0x8000 + (code % 0x7fff))

/** The block without its links, as a direct pin keeps it. */
export const bareIdOf = ({ multihash }: CID): Uint8Array => idUnder(multihash.bytes, RAW)

export const codecIn = (id: Uint8Array): number =>
  ((id[HASH_BYTES] as number) << 8) | (id[HASH_BYTES + 1] as number)

export const hasList = (id: Uint8Array): boolean => !LEAF_CODES.includes(codecIn(id))

/** The list of one block or run. `links` has their ids in a row. */
export interface LinkList {
  id: Uint8Array
  links: Uint8Array
}

/** A block's list, after those of its runs. */
export function* listsOf(cid: CID, links: readonly CID[]): Generator<LinkList> {
  let ids = links.map(idOf)
  while (ids.length > MAX_UNCUT) {
    const runs: Uint8Array[] = []
    for (let [start, end] = [0, 1]; end <= ids.length; end++) {
      const isCut = end - start > 1 && (ids[end - 1]?.[0] as number) % 16 === 0
      if (!isCut && end - start < MAX_RUN && end < ids.length) continue
      const run = joined(ids.slice(start, end))
      const id = idFrom(syncSha256(run), RUN)
      runs.push(id)
      yield { id, links: run }
      start = end
    }
    ids = runs
  }
  yield { id: idOf(cid), links: joined(ids) }
}

function joined(ids: Uint8Array[]): Uint8Array {
  const bytes = new Uint8Array(ID_BYTES * ids.length)
  for (const [at, id] of ids.entries()) bytes.set(id, ID_BYTES * at)
  return bytes
}

/** A record has lists in a row: each an id, the number of links in one byte, and their ids. One that is cut short has fewer. */
export function* listsIn(record: Uint8Array): Generator<LinkList> {
  for (let at = 0; at + ID_BYTES < record.length; ) {
    const start = at + ID_BYTES + 1
    const end = start + ID_BYTES * (record[start - 1] as number)
    if (end > record.length) return
    yield { id: record.subarray(at, start - 1), links: record.subarray(start, end) }
    at = end
  }
}

export const sizeOfList = (linkCount: number): number => ID_BYTES + 1 + ID_BYTES * linkCount

/** Packs lists into records. */
export class ListRecords {
  readonly #full: Uint8Array[] = []
  #open = new Uint8Array(0)
  #length = 0

  add({ id, links }: LinkList): void {
    const size = sizeOfList(links.length / ID_BYTES)
    if (this.#length + size > RECORD_BYTES) this.#close()
    if (this.#length + size > this.#open.length) {
      const larger = new Uint8Array(Math.min(RECORD_BYTES, 2 * (this.#length + size)))
      larger.set(this.#open)
      this.#open = larger
    }
    this.#open.set(id, this.#length)
    this.#open[this.#length + ID_BYTES] = links.length / ID_BYTES
    this.#open.set(links, this.#length + ID_BYTES + 1)
    this.#length += size
  }

  /** Hands over the records so far. */
  take(): Uint8Array[] {
    this.#close()
    return this.#full.splice(0)
  }

  #close(): void {
    if (this.#length > 0) this.#full.push(this.#open.subarray(0, this.#length))
    this.#open = new Uint8Array(0)
    this.#length = 0
  }
}

/** Joins small records, and gives each a new key. */
export function pairsOf(records: readonly Uint8Array[]): Pair[] {
  const packed = new ListRecords()
  const isSmall = (record: Uint8Array): boolean => records.length > 1 && record.length < RECORD_BYTES / 2
  for (const record of records.filter(isSmall)) for (const list of listsIn(record)) packed.add(list)
  return [...records.filter((record) => !isSmall(record)), ...packed.take()].map((value) => ({
    key: LINK_LISTS.child(Key.random()),
    value,
  }))
}
