import { murmur364 } from '@multiformats/murmur3'
import { mapAhead } from '@stowage/dag/internal'
import { bytesOfText, quote } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import { PathConflictError } from '../errors.js'
import type { Metadata } from '../metadata.js'
import { invalid, type Link, type Node } from '../node-format.js'
import type { NodeWriter, Target } from '../node-writer.js'
import type { LoadNode } from '../read/nodes.js'

const HASH_BITS = 64
const SHARDS_AHEAD = 8

/** An entry of the directory, a shard that has been changed, or one that is as stored. */
type Slot = { entry: Link } | { shard: Shard } | { stored: Target; place: bigint }

const labelLengthOf = (fanout: number): number => (fanout - 1).toString(16).length

const hashOf = (name: string): bigint => {
  const bytes = murmur364.encode(bytesOfText(name)) as Uint8Array
  return new DataView(bytes.buffer, bytes.byteOffset).getBigUint64(0)
}

/**
 * One node of a sharded directory, a hash array mapped trie. It reads the shards beneath it as they are needed, and
 * keeps only those that it changes. Its shape depends on its entries alone, not on the order of the changes.
 */
export class Shard {
  readonly #slots = new Map<number, Slot>()
  readonly #fanout: number
  readonly #level: number
  readonly #load: LoadNode

  constructor(load: LoadNode, fanout = 256, level = 0) {
    this.#load = load
    this.#fanout = fanout
    this.#level = level
  }

  /** `path` is the bits of the hash that lead to it. */
  static of(cid: CID, { fanout, links = [] }: Node, load: LoadNode, level = 0, path = 0n): Shard {
    const shard = new Shard(load, fanout, level)
    if (!shard.#hasBits) throw invalid(cid, 'it is a shard beyond the end of the hash')
    for (const { name, ...target } of links) {
      const [label, rest] = [name.slice(0, shard.labelLength), name.slice(shard.labelLength)]
      const index = Number.parseInt(label, 16)
      if (
        shard.#labelOf(index) !== label ||
        !(index >= 0 && index < shard.#fanout) ||
        shard.#slots.has(index)
      )
        throw invalid(cid, `its link ${quote(name)} has no place of its own in the shard`)
      const place = path * BigInt(shard.#fanout) + BigInt(index)
      // Otherwise it could not be found, and one shard in many places would make a listing endless.
      if (rest !== '' && hashOf(rest) >> BigInt(shard.#bitsLeft) !== place)
        throw invalid(cid, `its entry ${quote(rest)} is not where its hash leads`)
      shard.#slots.set(index, rest === '' ? { stored: target, place } : { entry: { name: rest, ...target } })
    }
    return shard
  }

  /** The shards that a node links to. Any node but a shard has none. */
  static linksBeneath(node: Node | undefined): CID[] {
    if (node?.fanout === undefined) return []
    const labelLength = labelLengthOf(node.fanout)
    return (node.links ?? []).filter(({ name }) => name.length === labelLength).map(({ cid }) => cid)
  }

  async find(name: string, hash = hashOf(name)): Promise<Link | undefined> {
    const slot = this.#slots.get(this.#indexOf(hash))
    if (slot === undefined || 'entry' in slot) return slot?.entry.name === name ? slot.entry : undefined
    return await (await this.#open(slot)).find(name, hash)
  }

  async set(entry: Link, hash = hashOf(entry.name)): Promise<void> {
    const index = this.#indexOf(hash)
    const slot = this.#slots.get(index)
    if (slot === undefined || ('entry' in slot && slot.entry.name === entry.name))
      return void this.#slots.set(index, { entry })
    const shard = 'entry' in slot ? await this.#shardWith(slot.entry, entry) : await this.#open(slot)
    await shard.set(entry, hash)
    this.#slots.set(index, { shard })
  }

  /** A shard that is left with one entry gives it up to its parent. */
  async delete(name: string, hash = hashOf(name)): Promise<void> {
    const index = this.#indexOf(hash)
    const slot = this.#slots.get(index)
    if (slot === undefined || 'entry' in slot) {
      if (slot?.entry.name === name) this.#slots.delete(index)
      return
    }
    const shard = await this.#open(slot)
    await shard.delete(name, hash)
    const [only, other] = shard.#slots.values()
    if (only === undefined) this.#slots.delete(index)
    else this.#slots.set(index, other === undefined && 'entry' in only ? only : { shard })
  }

  /** In the order of their hashes. It reads no shard whose entries all come before the name `after`. */
  async *entries(after?: string): AsyncGenerator<Link> {
    const hash = after === undefined ? -1n : hashOf(after)
    const first = after === undefined ? -1 : this.#indexOf(hash)
    const slots = this.#inOrder()
      .filter(
        ([index, slot]) =>
          index > first || (index === first && !('entry' in slot && hashOf(slot.entry.name) <= hash)),
      )
      .map(([, slot]) => slot)
    const inner = slots.filter((slot) => !('entry' in slot)) as Array<Exclude<Slot, { entry: Link }>>
    const shards = mapAhead(inner, SHARDS_AHEAD, (slot) => this.#open(slot))
    try {
      for (const slot of slots) {
        if ('entry' in slot) yield slot.entry
        else
          yield* ((await shards.next()).value as Shard).entries(
            slot === this.#slots.get(first) ? after : undefined,
          )
      }
    } finally {
      await shards.return(undefined)
    }
  }

  async write(writer: NodeWriter, metadata: Metadata = {}): Promise<Target> {
    const links: Link[] = []
    const slots = this.#inOrder()
    // A bit for each slot in use, as a big-endian number.
    const data = new Uint8Array(((slots.at(-1)?.[0] ?? -1) >> 3) + 1)
    for (const [index, slot] of slots) {
      const link =
        'entry' in slot
          ? slot.entry
          : { name: '', ...('stored' in slot ? slot.stored : await slot.shard.write(writer)) }
      links.push({ ...link, name: this.#labelOf(index) + link.name })
      const at = data.length - 1 - (index >> 3)
      data[at] = (data[at] as number) | (1 << (index & 7))
    }
    return await writer.node({ kind: 'HAMT_SHARD', data, links, fanout: this.#fanout, ...metadata })
  }

  /** Whether each of its slots leads to another shard. */
  get isFull(): boolean {
    return this.#slots.size === this.#fanout && [...this.#slots.values()].every((slot) => !('entry' in slot))
  }

  /** The characters that come before an entry's name in its link. */
  get labelLength(): number {
    return labelLengthOf(this.#fanout)
  }

  get #bitsLeft(): number {
    return HASH_BITS - (this.#level + 1) * Math.log2(this.#fanout)
  }

  get #hasBits(): boolean {
    return this.#bitsLeft >= 0
  }

  #labelOf(index: number): string {
    return index.toString(16).toUpperCase().padStart(this.labelLength, '0')
  }

  #indexOf(hash: bigint): number {
    return Number((hash >> BigInt(this.#bitsLeft)) & BigInt(this.#fanout - 1))
  }

  #inOrder(): Array<[number, Slot]> {
    return [...this.#slots].sort(([a], [b]) => a - b)
  }

  async #shardWith(entry: Link, rival: Link): Promise<Shard> {
    const shard = new Shard(this.#load, this.#fanout, this.#level + 1)
    if (!shard.#hasBits) {
      throw new PathConflictError(
        `The names ${quote(entry.name)} and ${quote(rival.name)} have one hash, so no sharded directory holds both. Rename one.`,
      )
    }
    await shard.set(entry)
    return shard
  }

  async #open(slot: Exclude<Slot, { entry: Link }>): Promise<Shard> {
    if ('shard' in slot) return slot.shard
    const { cid } = slot.stored
    const node = await this.#load(cid)
    // Empty ones could keep a listing busy for ever without a result.
    if (node?.fanout !== this.#fanout || node.links?.length === 0)
      throw invalid(cid, 'it is not a shard of its directory')
    return Shard.of(cid, node, this.#load, this.#level + 1, slot.place)
  }
}
