import { BrokenDagError } from '@stowage/dag'
import { rootAt, type Step, Visits, type WalkItem } from '@stowage/dag/internal'
import { hasCode, pagesOf, TimeSlice, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, InvalidValueError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ifThereIsRoom } from '../errors.js'
import type { StoredDag } from '../stores/stored-dag.js'
import { idOf, LINK_LISTS, ListRecords, listsOf, pairsOf } from './link-lists.js'
import { hasExpired, isCheckedId, ROOT_TYPES } from './pin-format.js'
import type { PinReader } from './pin-reader.js'
import { PinTally, type Root } from './pin-tally.js'
import { describeRoot, storedTags } from './tag-format.js'

/** What is loaded only to spare a new pin some reads: the lists of about a million blocks, or 60,000 pins. */
const MAX_OPTIONAL_BYTES = 16 * 1024 * 1024
const PIN_COST = 256

interface Parts {
  datastore: Datastore
  pinReader: PinReader
  dag: StoredDag
  /** Whether another process may change the pins, so that each test has to look through them. */
  readOnly: boolean
}

interface Loading {
  tally: PinTally
  /** Resolves to `false` if it has stopped at its limit. */
  loaded: Promise<boolean>
  limit: number
  isDone: boolean
}

/** Which blocks the pins and tags keep. It is loaded when first asked for, and then kept up. */
export class PinnedBlocks {
  readonly #parts: Parts
  #current: Loading | undefined
  #isTooLarge = false

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** For a writer, which has to tell it of each change, even while it loads. */
  get tally(): PinTally | undefined {
    return this.#current?.tally
  }

  get loaded(): PinTally | undefined {
    return this.#current?.isDone ? this.#current.tally : undefined
  }

  /** For when it is not known what has changed. */
  forget(): void {
    this.#current = undefined
  }

  /** For a caller who can do without: it gives up on a large repo, and at a damaged entry. */
  async loadIfSmall(): Promise<PinTally | undefined> {
    if (this.#isTooLarge) return this.loaded
    this.#current ??= this.#start(MAX_OPTIONAL_BYTES)
    try {
      this.#isTooLarge = !(await this.#current.loaded)
    } catch (error) {
      if (!hasCode(error, 'ERR_INVALID_VALUE')) throw error
    }
    return this.loaded
  }

  /** Reads no block, and errs towards `true`. */
  async mayKeep(multihash: Uint8Array): Promise<boolean> {
    const graph = (await this.loadIfSmall())?.graph
    return graph === undefined || graph.unknownCount > 0 || graph.keptNodesOf(multihash).length > 0
  }

  /** Reads no block, so some lists may be missing. */
  async load(): Promise<PinTally> {
    while (this.loaded === undefined) {
      this.#current ??= this.#start(Infinity)
      this.#current.limit = Infinity
      await this.#current.loaded
    }
    return this.loaded
  }

  /** A test for multihashes. Rejects while some pin's blocks are unknown, since any block might be among them. */
  async test(): Promise<(multihash: Uint8Array) => boolean> {
    const { tally, broken } = await this.#complete({})
    if (broken === undefined) return (multihash) => tally.graph.keptNodesOf(multihash).length > 0
    throw withAdvice(
      new BrokenDagError(
        `Cannot tell which blocks are kept by ${await describeRoot(this.#parts.datastore, broken.root)}`,
        broken,
        'Put that block again, or remove the pin.',
      ),
      { kind: 'skipPinCheck', text: 'A delete with force does not ask.' },
    )
  }

  /** The pins that lead to any of some blocks, proxy pins included, each with the positions of those blocks. */
  async pinsOf(cids: CID[], options: AbortOptions): Promise<Array<Root & { reached: number[] }>> {
    const { tally } = await this.#complete(options)
    const starts = cids.map(({ multihash }) => tally.graph.keptNodesOf(multihash.bytes))
    if (starts.flat().length === 0) return []
    const ancestorsOf = tally.graph.ancestry()
    const isAbove = new Set(ancestorsOf(starts.flat()))
    const roots = [...tally.roots((node) => isAbove.has(node))]
    const reached = new Map(roots.map(({ node }): [number, number[]] => [node, []]))
    for (const [at, nodes] of starts.entries())
      for (const node of ancestorsOf(nodes)) reached.get(node)?.push(at)
    return roots.map(({ cid, type, node }) => ({ cid, type, reached: reached.get(node) as number[] }))
  }

  /** Reads the DAGs that have no lists, such as those of Kubo's pins, as far as they can be read. */
  async #complete(options: AbortOptions): Promise<{ tally: PinTally; broken?: Step | undefined }> {
    if (this.#parts.readOnly && !(await this.#isCurrent())) this.forget()
    for (let idlePasses = 0; ; ) {
      const tally = await this.load()
      const before = tally.graph.keptBytes
      const faults = tally.graph.unknownCount > 0 ? await this.#readMissingLists(tally, options) : []
      if (tally !== this.loaded) continue
      // A pin that was removed meanwhile does not count, and one that was made may have brought another gap.
      const broken = faults.find(({ cid }) => tally.graph.has(idOf(cid), 'kept'))
      if (broken !== undefined || tally.graph.unknownCount === 0) return { tally, broken }
      if (tally.graph.keptBytes === before && ++idlePasses > 2)
        throw new InvalidValueError(
          `The entries under ${LINK_LISTS} in the repo's datastore are damaged. Delete them: they are made again from the blocks.`,
        )
    }
  }

  async #readMissingLists(tally: PinTally, { signal }: AbortOptions): Promise<Step[]> {
    const { datastore, dag, readOnly } = this.#parts
    const [isListed, visits, records] = [tally.graph.fullyListed(), new Visits(), new ListRecords()]
    async function* roots(): AsyncGenerator<WalkItem[]> {
      for await (const page of pagesOf(tally.roots(() => true)))
        yield page.filter(({ type }) => type === 'recursive').map(({ cid }) => rootAt(cid))
    }
    const walk = dag.walk(roots(), {
      signal,
      checksLeaves: false,
      visits: { isNew: (cid, depth) => depth > 0 && !isListed(idOf(cid)) && visits.isNew(cid, depth) },
      onLinks(cid, links) {
        for (const list of listsOf(cid, links)) if (!tally.graph.hasListOf(list.id)) records.add(list)
      },
    })
    const faults: Step[] = []
    for await (const steps of walk) faults.push(...steps.filter(({ fault }) => fault))
    for (const { key, value } of pairsOf(records.take())) {
      tally.addRecord(value)
      // Without room, they are worked out again.
      if (!readOnly) await ifThereIsRoom(datastore.put(key, value))
    }
    return faults
  }

  /** Whether the pins that have been counted are just those that are stored. */
  async #isCurrent(): Promise<boolean> {
    if (this.#current === undefined) return true
    const [tally, stored] = [await this.load(), new PinTally()]
    for await (const page of this.#storedRoots()) {
      if (!page.every((root) => tally.has(root))) return false
      for (const root of page) stored.set(root, 'kept', true)
    }
    return stored.rootCount === tally.rootCount
  }

  /** A tag keeps its blocks even if Kubo has removed its proxy pin. */
  async *#storedRoots(): AsyncGenerator<Array<Root & { id?: string }>> {
    for (const type of ROOT_TYPES) yield* this.#parts.pinReader.entries(type)
    for await (const tags of pagesOf(storedTags(this.#parts.datastore)))
      yield tags.filter((tag) => !hasExpired(tag)).map(({ proxy }) => ({ cid: proxy, type: 'recursive' }))
  }

  #start(limit: number): Loading {
    const loading: Loading = { tally: new PinTally(), limit, isDone: false, loaded: Promise.resolve(false) }
    loading.loaded = this.#fill(loading).finally(() => {
      if (!loading.isDone && this.#current === loading) this.forget()
    })
    return loading
  }

  async #fill(loading: Loading): Promise<boolean> {
    const { tally } = loading
    const timeSlice = new TimeSlice()
    let cost = 0
    const records: Uint8Array[] = []
    const parse = async (): Promise<void> => {
      for (const record of records.splice(0)) {
        tally.addRecord(record)
        if (timeSlice.isDue) await timeSlice.yieldIfDue()
      }
    }
    // Parsing takes most of the time, so it waits while the limit may still be reached.
    for await (const { value } of this.#parts.datastore.query({ under: LINK_LISTS })) {
      records.push(value)
      cost += value.length
      if (cost > loading.limit) return false
      if (loading.limit === Infinity) await parse()
    }
    for await (const page of this.#storedRoots()) {
      cost += PIN_COST * page.length
      if (cost > loading.limit) return false
      for (const root of page) {
        tally.set(root, 'kept', true, true)
        if (isCheckedId(root.id)) tally.set(root, 'whole', true, true)
      }
    }
    await parse()
    loading.isDone = true
    return true
  }
}
