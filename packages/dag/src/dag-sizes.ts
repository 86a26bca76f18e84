import { TimeSlice, throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ByteMap, withRoom } from './byte-map.js'
import type { WalkItem } from './walk.js'

const [NOBODY, SEVERAL] = [0, -1]

/** A block counts once, however many links lead to it. */
export interface DagSize {
  blocks: number
  bytes: number
  /** The bytes of the blocks that no other DAG has. */
  uniqueBytes: number
}

/** `incomplete` marks the figures of a DAG that has a faulty block. */
export interface Measured {
  sizes: Array<DagSize & { incomplete?: true }>
  /** The blocks that only the other DAGs have. */
  rest: { blocks: number; bytes: number; incomplete?: true }
}

/** The links and sizes of many DAGs, so that each can be measured without reading a shared block again. */
export class DagSizes {
  /** By multihash: the size, or NaN for a block that is not stored. */
  readonly #blocks = new ByteMap()
  /** A node is a block under one codec. Its value is its block's number. */
  readonly #nodes = new ByteMap()
  /** For each node: where its links begin in `#links`, and where they end. */
  #bounds = new Uint32Array(64)
  #links = new Uint32Array(64)
  #linkCount = 0
  /** The numbers of the blocks that are missing or cannot be used. */
  readonly #faulty = new Set<number>()

  /** Tells whether the block had no size yet. */
  noteSize({ multihash }: CID, size: number): boolean {
    const isNew = Number.isNaN(this.#blocks.get(multihash.bytes) ?? Number.NaN)
    this.#blocks.set(multihash.bytes, size)
    return isNew
  }

  noteFault(cid: CID): void {
    this.#faulty.add(this.#nodes.valueAt(this.#numberOf(cid)))
  }

  noteLinks(cid: CID, links: readonly CID[]): void {
    const node = this.#numberOf(cid)
    this.#links = withRoom(this.#links, this.#linkCount + links.length)
    this.#bounds[2 * node] = this.#linkCount
    for (const link of links) this.#links[this.#linkCount++] = this.#numberOf(link)
    this.#bounds[2 * node + 1] = this.#linkCount
  }

  /** `others` are measured only together, and no block of theirs is unique. */
  async measure(
    roots: readonly WalkItem[],
    others: readonly WalkItem[],
    { signal }: AbortOptions,
  ): Promise<Measured> {
    const all = [...roots, ...others].map(({ cid, depth }) => ({ node: this.#numberOf(cid), depth }))
    const sizes: Measured['sizes'] = roots.map(() => ({ blocks: 0, bytes: 0, uniqueBytes: 0 }))
    const rest: Measured['rest'] = { blocks: 0, bytes: 0 }
    // These hold the positions of roots, counted from 1.
    const lastAtNode = new Int32Array(this.#nodes.size)
    const lastAtBlock = new Int32Array(this.#blocks.size)
    const owners = new Int32Array(this.#blocks.size)
    const timeSlice = new TimeSlice()
    for (const [at, { node: root, depth }] of all.entries()) {
      const [size, id] = [sizes[at] ?? rest, at + 1]
      lastAtNode[root] = id
      // Level by level, so that a node is first met at its least depth.
      for (let [level, nodes] = [0, [root]]; nodes.length > 0; level++) {
        const next: number[] = []
        for (const node of nodes) {
          const block = this.#nodes.valueAt(node)
          const bytes = this.#blocks.valueAt(block)
          if (this.#faulty.has(block)) size.incomplete = true
          if (lastAtBlock[block] !== id && !Number.isNaN(bytes)) {
            lastAtBlock[block] = id
            // The others come last, so a block without an owner is in none of the roots' DAGs.
            if (size !== rest || owners[block] === NOBODY) {
              size.blocks++
              size.bytes += bytes
            }
            owners[block] = owners[block] === NOBODY && size !== rest ? id : SEVERAL
          }
          const end = level < depth ? (this.#bounds[2 * node + 1] as number) : 0
          for (let link = this.#bounds[2 * node] as number; link < end; link++) {
            const child = this.#links[link] as number
            if (lastAtNode[child] !== id) next.push(child)
            lastAtNode[child] = id
          }
        }
        nodes = next
      }
      throwIfAborted(signal)
      if (timeSlice.isDue) await timeSlice.yieldIfDue()
    }
    for (const [block, owner] of owners.entries())
      if (owner > NOBODY) (sizes[owner - 1] as DagSize).uniqueBytes += this.#blocks.valueAt(block)
    return { sizes, rest }
  }

  #numberOf(cid: CID): number {
    const { bytes } = cid.toV1()
    const node = this.#nodes.entryOf(bytes)
    if (node !== undefined) return node
    const { multihash } = cid
    this.#blocks.getOrSet(multihash.bytes, Number.NaN)
    this.#nodes.set(bytes, this.#blocks.entryOf(multihash.bytes))
    this.#bounds = withRoom(this.#bounds, 2 * this.#nodes.size)
    return this.#nodes.size - 1
  }
}
