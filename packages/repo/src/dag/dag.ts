import { Pace, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, Key, type Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { isInline, keyOf } from '../block-keys.js'
import { type BlockProblem, hasCode, unlessMissing } from '../errors.js'
import type { ByteMap } from './byte-map.js'
import type { Hashes } from './hashes.js'
import type { Links } from './links.js'
import { Visits } from './visits.js'

/** How many blocks are read at once, and how many are only looked for. */
const MAX_READS = 32
const MAX_LEAVES = 256
/** Where Kubo notes the blocks that it reads from users' files (`ipfs add --nocopy`). */
const FILESTORE = new Key('/filestore')

/** A block to visit, and how many levels of links to follow from it. */
export interface Place {
  cid: CID
  root: CID
  depth: number
}

export interface Fault {
  problem: BlockProblem
  cause?: unknown
}

/** A block that has been visited. With a fault, its links are unknown. */
export interface Step extends Place {
  fault?: Fault | undefined
}

export interface WalkOptions extends AbortOptions {
  /** To share among walks, which then pass over what the earlier ones have met. */
  visits?: { isNew(cid: CID, depth: number, root: CID): boolean }
  /** With `false`, blocks without links are taken on trust. */
  checksLeaves?: boolean
  /** The bytes of CIDs whose blocks have no links. */
  knownLeaves?: ByteMap | undefined
  /** Runs before a block is looked at. */
  before?(place: Place): Promise<unknown> | undefined
}

export const rootAt = (cid: CID, depth = Infinity): Place => ({ cid, root: cid, depth })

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
  async *walk(roots: Source<Place[]>, options: WalkOptions): AsyncGenerator<Step[]> {
    const { visits = new Visits(), signal } = options
    const pace = new Pace()
    for await (const due of roots) {
      while (due.length > 0) {
        throwIfAborted(signal)
        const steps: Array<Promise<Step>> = []
        for (let reads = 0; due.length > 0 && reads < MAX_READS && steps.length < MAX_LEAVES; ) {
          const place = due.pop() as Place
          if (this.links.isLeaf(place.cid) || options.knownLeaves?.has(place.cid.bytes)) place.depth = 0
          if (!visits.isNew(place.cid, place.depth, place.root)) continue
          if (place.depth > 0) reads++
          steps.push(this.#visit(place, due, options))
        }
        yield await Promise.all(steps)
        if (pace.isDue) await pace.breathe()
      }
    }
  }

  async #visit(
    step: Step,
    due: Place[],
    { signal, checksLeaves = true, before }: WalkOptions,
  ): Promise<Step> {
    const wait = before?.(step)
    if (wait !== undefined) await wait
    try {
      if (step.depth > 0) step.fault = await this.#follow(step, due, { signal })
      else if (checksLeaves) step.fault = await this.#lookFor(step.cid, { signal })
    } catch (cause) {
      if (!hasCode(cause, 'ERR_GET_FAILED')) throw cause
      step.fault = { problem: 'unreadable', cause }
    }
    return step
  }

  async #follow(
    { cid, root, depth }: Place,
    due: Place[],
    options: AbortOptions,
  ): Promise<Fault | undefined> {
    const bytes = isInline(cid)
      ? cid.multihash.digest
      : await unlessMissing(this.#blocks.get(keyOf(cid), options))
    if (bytes === undefined) return { problem: 'missing' }
    if ((await this.hashes.match(cid.multihash, bytes)) === false) return { problem: 'damaged' }
    try {
      for (const link of this.links.of(cid, bytes)) due.push({ cid: link, root, depth: depth - 1 })
      return undefined
    } catch (cause) {
      return { problem: 'undecodable', cause }
    }
  }

  async #lookFor(cid: CID, options: AbortOptions): Promise<Fault | undefined> {
    if (isInline(cid)) return undefined
    const key = keyOf(cid)
    const size = await unlessMissing(this.#blocks.getSize(key, options))
    if (size !== undefined)
      return this.hashes.isHollow(cid.multihash, size) ? { problem: 'damaged' } : undefined
    return (await this.#datastore.has(FILESTORE.child(key), options)) ? undefined : { problem: 'missing' }
  }
}
