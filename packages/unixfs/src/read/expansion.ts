// A DAG may link to one block many times, so a few kilobytes can stand for more folders or bytes than any disk holds.
import { mapAhead } from '@stowage/dag/internal'
import { formatBytes, hasCode, withAdvice } from '@stowage/datastore-core/internal'
import { LimitExceededError } from '@stowage/interface-datastore'
import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'
import { whole } from '../format.js'
import { DEFAULT_MAX_EXPANSION, LEAST_HELD } from '../limits.js'
import { DAG_PB, fileSizeOf, type Link, type Node, RAW } from '../node-format.js'
import { type LoadNode, type Nodes, typeOf } from './nodes.js'

const READS_AHEAD = 16
const REMEMBERED_FILES = 4096
const MAX_KEPT_BYTES = 32 * 1024 * 1024
/** Roughly what a node, or one of its links, takes in memory apart from its data. */
const OBJECT_BYTES = 500

/** What a node stands for, with everything that is repeated counted each time. */
interface Totals {
  entries: number
  bytes: number
}

/** Refuses a DAG that stands for too much. The work grows with the DAG's blocks, not with what they stand for. */
export class ExpansionLimit {
  readonly #nodes: Nodes
  readonly #root: CID
  readonly #factor: number
  /** Each shard counts as a directory, since directories that differ can share shards. */
  readonly #directories = new Map<string, Totals>()
  readonly #files = new LRUCache<string, Totals>({ max: REMEMBERED_FILES })
  /** The first nodes that the check has read. */
  readonly #kept = new Map<string, Node>()
  #keptBytes = 0
  #heldEntries = 0

  constructor(nodes: Nodes, root: CID, maxExpansion = DEFAULT_MAX_EXPANSION) {
    this.#nodes = nodes
    this.#root = root
    this.#factor = whole('maxExpansion', maxExpansion, 1)
  }

  /** For the work after the check, which then need not read a small tree again. */
  readonly load: LoadNode = async (cid) => this.#kept.get(String(cid)) ?? (await this.#nodes.load(cid))

  async checkTree(): Promise<void> {
    await this.#checkBytes(await this.#checkEntries())
  }

  /** Resolves to the bytes of all files, unless there is no limit. */
  async #checkEntries(): Promise<number> {
    if (this.#factor === Infinity) return 0
    const { entries, bytes } = await this.#totalsOf(this.#root, await this.#read(this.#root))
    if (entries <= this.#factor * Math.max(this.#heldEntries, LEAST_HELD.entries)) return bytes
    const count = entries > Number.MAX_SAFE_INTEGER ? 'more than 2^53' : entries
    throw this.#refusal(`${count} entries`, String(this.#heldEntries))
  }

  /** Stops as soon as it has found enough different blocks, which for most DAGs is before the first. */
  async #checkBytes(bytes: number): Promise<void> {
    const needed = bytes / this.#factor
    if (needed <= LEAST_HELD.bytes) return
    const seen = new Set<string>()
    let held = 0
    for (const due = [{ cid: this.#root, dagSize: Infinity }]; due.length > 0; ) {
      const { cid, dagSize } = due.pop() as Link
      // One block can go by several CIDs.
      const id = cid.multihash.bytes.join()
      if (seen.has(id)) continue
      seen.add(id)
      const size = await this.#nodes.blockSize(cid)
      held += size
      if (held >= needed) return
      const isLeaf = cid.code !== DAG_PB || size === dagSize
      if (!isLeaf) for (const link of (await this.#nodes.load(cid))?.links ?? []) due.push(link)
    }
    const amount = bytes > Number.MAX_SAFE_INTEGER ? 'more than 2^53 bytes' : formatBytes(bytes)
    throw this.#refusal(amount, formatBytes(held))
  }

  /** The totals of a node if they are known at once, and otherwise the links to follow. */
  async #read(cid: CID): Promise<Totals | Link[]> {
    const id = String(cid)
    const known = this.#directories.get(id) ?? this.#files.get(id)
    if (known !== undefined) return known
    const totals = { entries: 0, bytes: 0 }
    try {
      const node = cid.code === DAG_PB ? await this.#nodes.load(cid) : undefined
      if (node !== undefined) this.#keep(id, node)
      if (typeOf(node) === 'directory') return node?.links ?? []
      if (node !== undefined) totals.bytes = fileSizeOf(node)
      else if (cid.code === RAW) totals.bytes = await this.#nodes.blockSize(cid)
    } catch (error) {
      // The call itself fails at this block, after it has given what comes before.
      if (!hasCode(error, 'ERR_NOT_FOUND', 'ERR_INVALID_UNIXFS', 'ERR_DAMAGED_BLOCK')) throw error
    }
    this.#files.set(id, totals)
    return totals
  }

  #keep(id: string, node: Node): void {
    this.#keptBytes += (node.data?.length ?? 0) + OBJECT_BYTES * (1 + (node.links?.length ?? 0))
    if (this.#keptBytes <= MAX_KEPT_BYTES) this.#kept.set(id, node)
  }

  async #totalsOf(cid: CID, found: Totals | Link[]): Promise<Totals> {
    if (!Array.isArray(found)) return found
    const known = this.#directories.get(String(cid))
    if (known !== undefined) return known
    const totals = { entries: found.length, bytes: 0 }
    // Noted first, since damaged blocks could link in a circle.
    this.#directories.set(String(cid), totals)
    this.#heldEntries += found.length
    const read = async ({ cid }: Link) => [cid, await this.#read(cid)] as const
    for await (const child of mapAhead(found, READS_AHEAD, read)) {
      const { entries, bytes } = await this.#totalsOf(...child)
      totals.entries += entries
      totals.bytes += bytes
    }
    return totals
  }

  #refusal(amount: string, held: string): LimitExceededError {
    return withAdvice(
      new LimitExceededError(
        `${this.#root} stands for ${amount}, though its blocks hold only ${held}. The limit is ${this.#factor} times what they hold.`,
      ),
      { kind: 'raiseExpansionLimit', text: 'If you trust it, raise maxExpansion.' },
    )
  }
}
