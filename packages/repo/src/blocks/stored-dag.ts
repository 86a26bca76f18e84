import {
  hasCode,
  onEach,
  Pace,
  sizeMany,
  throwIfAborted,
  unlessMissing,
} from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, Key, type Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { isInline, keyOf } from '../block-keys.js'
import type { ByteMap } from '../dag/byte-map.js'
import type { Hashes } from '../dag/hashes.js'
import type { Links } from '../dag/links.js'
import { Visits } from '../dag/visits.js'
import type { BlockProblem } from '../errors.js'

/** How many blocks are read at once, and how many are only looked for. */
const MAX_READS = 32
const MAX_LEAVES = 256
/** Where Kubo notes the blocks that it reads from users' files (`ipfs add --nocopy`). */
const FILESTORE = new Key('/filestore')

/** A block to visit, and how many levels of links to follow from it. */
export interface WalkItem {
  cid: CID
  root: CID
  depth: number
}

export interface Fault {
  problem: BlockProblem
  cause?: unknown
}

/** A block that has been visited. With a fault, its links are unknown. */
export interface Step extends WalkItem {
  fault?: Fault | undefined
  /** A leaf that Kubo reads from a file outside the repo. */
  isInFilestore?: boolean
}

export interface WalkOptions extends AbortOptions {
  /** To share among walks, which then pass over what the earlier ones have met. */
  visits?: { isNew(cid: CID, depth: number, root: CID): boolean }
  /** With `false`, blocks without links are taken on trust. */
  checksLeaves?: boolean
  /** The bytes of CIDs whose blocks have no links. */
  knownLeaves?: ByteMap | undefined
  /** Runs before a block is looked at. */
  before?(place: WalkItem): Promise<unknown> | undefined
}

export const rootAt = (cid: CID, depth = Infinity): WalkItem => ({ cid, root: cid, depth })

/** The stored blocks as a graph. */
export class Dag {
  readonly #blocks: Datastore
  readonly #datastore: Datastore
  readonly hashes: Hashes
  readonly links: Links

  constructor(stores: { blocks: Datastore; datastore: Datastore }, hashes: Hashes, links: Links) {
    this.#blocks = stores.blocks
    this.#datastore = stores.datastore
    this.hashes = hashes
    this.links = links
  }

  /**
   * Visits all that pages of roots lead to, depth first, and yields the steps in pages. A block with links is
   * checked against its hash, since damage could hide some. Of a leaf, only that it is there.
   */
  async *walk(roots: Source<WalkItem[]>, options: WalkOptions): AsyncGenerator<Step[]> {
    const { visits = new Visits(), signal, checksLeaves = true, before } = options
    const pace = new Pace()
    for await (const due of roots) {
      while (due.length > 0) {
        throwIfAborted(signal)
        const steps: Step[] = []
        for (let reads = 0; due.length > 0 && reads < MAX_READS && steps.length < MAX_LEAVES; ) {
          const place = due.pop() as WalkItem
          if (this.links.isLeaf(place.cid) || options.knownLeaves?.has(place.cid.bytes)) place.depth = 0
          if (!visits.isNew(place.cid, place.depth, place.root)) continue
          if (place.depth > 0) reads++
          steps.push(place)
        }
        const waits = before === undefined ? [] : steps.map(before).filter((wait) => wait !== undefined)
        if (waits.length > 0) await Promise.all(waits)

        const nodes = steps.filter(({ depth }) => depth > 0)
        const leaves = checksLeaves ? steps.filter(({ depth, cid }) => depth <= 0 && !isInline(cid)) : []
        const [contents] = await Promise.all([
          Promise.all(nodes.map((node) => this.#read(node, { signal }).catch(unreadable(node)))),
          this.#lookFor(leaves, { signal }),
        ])
        for (const [at, bytes] of contents.entries()) {
          if (bytes !== undefined) this.#follow(nodes[at] as Step, bytes, due)
          // One large directory takes milliseconds to decode.
          if (pace.isDue) await pace.breathe()
        }
        yield steps
        if (pace.isDue) await pace.breathe()
      }
    }
  }

  /** Gives a node's bytes, or notes its fault. */
  async #read(node: Step, options: AbortOptions): Promise<Uint8Array | undefined> {
    const { cid } = node
    const bytes = isInline(cid)
      ? cid.multihash.digest
      : await unlessMissing(this.#blocks.get(keyOf(cid), options))
    if (bytes === undefined) node.fault = { problem: 'missing' }
    else if ((await this.hashes.match(cid.multihash, bytes)) === false) node.fault = { problem: 'damaged' }
    return node.fault === undefined ? bytes : undefined
  }

  #follow(node: Step, bytes: Uint8Array, due: WalkItem[]): void {
    const { cid, root, depth } = node
    try {
      for (const link of this.links.of(cid, bytes)) due.push({ cid: link, root, depth: depth - 1 })
    } catch (cause) {
      node.fault = { problem: 'undecodable', cause }
    }
  }

  /** Notes the faults of leaves. */
  async #lookFor(leaves: Step[], options: AbortOptions): Promise<void> {
    if (leaves.length === 0) return
    const keys = leaves.map(({ cid }) => keyOf(cid))
    try {
      const absent: Step[] = []
      const sizes = await sizeMany(this.#blocks, keys, options)
      for (const [at, leaf] of leaves.entries()) {
        const size = sizes[at]
        if (size === undefined) absent.push(leaf)
        else if (this.hashes.isHollow(leaf.cid.multihash, size)) leaf.fault = { problem: 'damaged' }
      }
      await onEach(absent, async (leaf) => {
        leaf.isInFilestore = await this.#datastore.has(FILESTORE.child(keyOf(leaf.cid)), options)
        if (!leaf.isInFilestore) leaf.fault = { problem: 'missing' }
      })
    } catch (error) {
      // Only a call for each can tell whose failure it was.
      if (leaves.length === 1 || !hasCode(error, 'ERR_GET_FAILED')) unreadable(leaves[0] as Step)(error)
      else await onEach(leaves, (leaf) => this.#lookFor([leaf], options))
    }
  }
}

/** Notes a failed read as a step's fault, and throws any other error. */
function unreadable(step: Step): (cause: unknown) => undefined {
  return (cause) => {
    if (!hasCode(cause, 'ERR_GET_FAILED')) throw cause
    step.fault = { problem: 'unreadable', cause }
  }
}
