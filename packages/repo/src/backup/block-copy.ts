import type { BlockFormats } from '@stowage/dag'
import {
  bareLinksOf,
  decodeCid,
  isInline,
  keyOf,
  mapAhead,
  noteUnreadable,
  type Step,
  Visits,
  type WalkItem,
  walk,
} from '@stowage/dag/internal'
import { hasCode, readMany } from '@stowage/datastore-core/internal'
import type { Datastore, Pair } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { MoveOptions } from '../moving/copy.js'
import type { Filestore } from '../stores/filestore.js'
import { type BlockGraph, State } from './block-graph.js'

/** Leaves are read in groups, a few groups at once. All of them are in memory. */
const [GROUP_BLOCKS, GROUPS_AT_ONCE] = [32, 3]

interface Parts {
  source: Datastore
  filestore: Filestore
  target: Datastore
  graph: BlockGraph
  formats: BlockFormats
}

/** Roots of one kind. */
interface Roots {
  pages: AsyncIterable<WalkItem[]>
  /** It may reject. It is not told of a block that earlier roots have met. */
  onFault(step: Step): Promise<void>
}

/** A block that has been read and checked. Without bytes, it has a fault. */
type Read = Step & { isInTarget?: boolean }

/** Copies those blocks of some roots that the backup lacks, and marks all of their blocks as needed. */
export class BlockCopy {
  blocks = 0
  bytes = 0
  readonly #parts: Parts
  readonly #options: MoveOptions
  #visits = new Visits()

  constructor(parts: Parts, options: MoveOptions) {
    this.#parts = parts
    this.#options = options
  }

  /** Takes all roots of one moment. The blocks are durable when this resolves. */
  async copy(kinds: Roots[]): Promise<void> {
    this.#parts.graph.clearMarks()
    this.#visits = new Visits()
    for await (const _ of this.#parts.target.putMany(this.#allPairs(kinds), {
      signal: this.#options.signal,
    }));
  }

  async *#allPairs(kinds: Roots[]): AsyncGenerator<Pair> {
    for (const roots of kinds) yield* this.#pairs(roots)
  }

  async *#pairs({ pages, onFault }: Roots): AsyncGenerator<Pair> {
    const { graph } = this.#parts
    for await (const reads of mapAhead(this.#groups(pages), GROUPS_AT_ONCE, (group) =>
      this.#readRest(group),
    )) {
      for (const read of reads) {
        const { cid, bytes, fault, isInTarget } = read
        if (fault !== undefined) await onFault(read)
        const block = graph.add(cid.multihash.bytes)
        if (bytes === undefined || graph.stateOf(block) === State.stored) continue
        graph.setStored(block, bytes.length)
        if (isInTarget) continue
        this.blocks++
        this.bytes += bytes.length
        yield { key: keyOf(cid), value: bytes }
      }
      this.#options.onProgress?.({ part: 'blocks', phase: 'copy', count: this.blocks })
    }
  }

  /** Walks where the graph ends. The blocks with links have been read, and the leaves have not. */
  async *#groups(roots: AsyncIterable<WalkItem[]>): AsyncGenerator<Read[]> {
    const { graph, formats } = this.#parts
    const unknown: WalkItem[] = []
    const nodes = new Map<CID, Read>()
    const isNew = (cid: CID, depth: number, root: CID): boolean => {
      const block = graph.add(cid.multihash.bytes)
      const wasNeeded = graph.isNeeded(block)
      graph.need(block)
      if (depth === 0) return !wasNeeded && !isInline(cid) && graph.stateOf(block) !== State.stored
      if (depth === Infinity && graph.needAll(block, cid.code, (cid) => unknown.push({ cid, root, depth })))
        return false
      return this.#visits.isNew(cid, depth)
    }
    const find = async (cid: CID): Promise<Uint8Array | undefined> => {
      const node: Read = { cid, root: cid, depth: 0 }
      await this.#read([node])
      nodes.set(cid, node)
      return node.bytes
    }
    const linksOf = (cid: CID, bytes: Uint8Array): CID[] =>
      graph.addLinks(cid, bareLinksOf(formats, cid, bytes)).map((link) => decodeCid(link.bytes))
    // The walk asks for a page only when it has finished the one before.
    async function* pages(): AsyncGenerator<WalkItem[]> {
      for await (const page of roots) for (yield page; unknown.length > 0; ) yield unknown.splice(0)
    }

    const options = { signal: this.#options.signal, visits: { isNew }, linksOf }
    for await (const steps of walk({ formats, hashOnRead: true, find }, pages(), options)) {
      for (const step of steps as Read[]) {
        const { bytes, isInTarget, fault } = nodes.get(step.cid) ?? {}
        if (step.depth > 0) Object.assign(step, { bytes, isInTarget, fault: fault ?? step.fault })
      }
      nodes.clear()
      for (let at = 0; at < steps.length; at += GROUP_BLOCKS) yield steps.slice(at, at + GROUP_BLOCKS)
    }
  }

  async #readRest(group: Read[]): Promise<Read[]> {
    await this.#read(group.filter(({ depth }) => depth === 0))
    return group
  }

  /** What the backup has already is used if it is sound, also when the source no longer has it. */
  async #read(reads: Read[]): Promise<void> {
    const { source, filestore, target, graph } = this.#parts
    const { signal } = this.#options
    const isInTarget = ({ cid }: Read): boolean => graph.isInStore(graph.add(cid.multihash.bytes))
    const found = reads.filter(isInTarget)
    await this.#readFrom(target, found)
    for (const read of found) {
      read.isInTarget = read.fault === undefined
      // One that is missing is still being written.
      if (read.fault && read.fault.problem !== 'missing')
        graph.setState(graph.add(read.cid.multihash.bytes), State.unchecked)
      read.fault = undefined
    }
    await this.#readFrom(
      source,
      reads.filter((read) => !read.isInTarget),
    )
    for (const read of reads) {
      if (read.fault?.problem !== 'missing') continue
      read.bytes = await filestore.get(keyOf(read.cid), { signal })
      if (read.bytes !== undefined) read.fault = undefined
    }
  }

  async #readFrom(store: Datastore, reads: Read[]): Promise<void> {
    if (reads.length === 0) return
    const { signal, onUnchecked } = this.#options
    let values: Array<Uint8Array | undefined>
    try {
      values = await readMany(
        store,
        reads.map(({ cid }) => keyOf(cid)),
        { signal },
      )
    } catch (error) {
      // Only a call for each can tell whose failure it was.
      if (reads.length === 1 || !hasCode(error, 'ERR_GET_FAILED'))
        return noteUnreadable(reads[0] as Read)(error)
      for (const read of reads) await this.#readFrom(store, [read])
      return
    }
    for (const [at, read] of reads.entries()) {
      const bytes = values[at]
      const isSound = bytes && (await this.#parts.formats.matches(read.cid, bytes))
      if (bytes === undefined || isSound === false) read.fault = { problem: bytes ? 'damaged' : 'missing' }
      else read.bytes = bytes
      if (bytes && isSound === undefined) onUnchecked?.(read.cid)
    }
  }
}
