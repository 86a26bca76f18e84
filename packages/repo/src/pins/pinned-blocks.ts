import { BrokenDagError } from '@stowage/dag'
import { rootAt, type Step, Visits, type WalkItem } from '@stowage/dag/internal'
import { hasCode, Mutex, pagesOf, TimeSlice, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, InvalidValueError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ifThereIsRoom } from '../errors.js'
import type { StoredDag } from '../stores/stored-dag.js'
import { codecIn, idOf, LINK_LISTS, ListRecords, listsOf, pairsOf } from './link-lists.js'
import { hasExpired, isCheckedId, ROOT_TYPES } from './pin-format.js'
import type { PinReader } from './pin-reader.js'
import { PinTally, type Root, rootOf } from './pin-tally.js'
import { describeRoot, storedTags } from './tag-format.js'

/** What is loaded only to spare a new pin some reads: the lists of about a million blocks, or 60,000 pins. */
const MAX_OPTIONAL_BYTES = 16 * 1024 * 1024
const PIN_COST = 256

/** With `maxAge`, a block that seems not to be pinned causes a new look at the pins, for at most this share of the time. */
const LOOKING_SHARE = 0.1

export interface LookOptions extends AbortOptions {
  /**
   * In a read-only repo, how many milliseconds old the last look at the pins may be. It is not public: the gateway
   * passes it to `isPinned`, which it calls for every block. Nothing that deletes may pass it.
   */
  maxAge?: number | undefined
}

export interface ByCodec {
  /** Only a link with the CID's own codec leads to it. It is not public: a cluster's gateway passes it to `pins.ls`. */
  byCodec?: boolean | undefined
}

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
  firstExcess: number
}

/** Which blocks the pins and tags keep. It is loaded when first asked for, and then kept up. */
export class PinnedBlocks {
  readonly #parts: Parts
  #current: Loading | undefined
  #isTooLarge = false
  #changeUnderWay: ((tally: PinTally) => void) | undefined
  readonly #mutex = new Mutex()
  readonly #completing = new Mutex()
  #lastLook = { endedAt: -Infinity, took: 0 }

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** For the writer. Until `end`, it also applies `before` to a tally that begins to load, and may see any part of the change. */
  beginChange(before: (tally: PinTally) => void): { end(after?: (tally: PinTally) => void): void } {
    this.#changeUnderWay = before
    if (this.#current !== undefined) before(this.#current.tally)
    return {
      // Without `after`, it is not known what has changed.
      end: (after) => {
        this.#changeUnderWay = undefined
        if (after === undefined) this.forget()
        else if (this.#current !== undefined) after(this.#current.tally)
      },
    }
  }

  get loaded(): PinTally | undefined {
    return this.#current?.isDone ? this.#current.tally : undefined
  }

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

  /** The cheap way to a yes, which a broken pin of other blocks does not spoil. A no proves nothing. */
  async keptLately(multihash: Uint8Array, { maxAge = 0, signal }: LookOptions): Promise<boolean> {
    const keeps = ({ graph }: PinTally): boolean => graph.keptNodesOf(multihash).length > 0
    if (this.#parts.readOnly) await this.#follow(maxAge)
    const tally = await this.load()
    if (keeps(tally) || tally.graph.unknownCount === 0) return keeps(tally)
    // One caller reads the DAGs for all.
    return keeps((await this.#completing.run(() => this.#complete({ maxAge, signal }))).tally)
  }

  /** A test for multihashes. Rejects while some pin's blocks are unknown, since any block might be among them. */
  async test({ maxAge }: LookOptions = {}): Promise<(multihash: Uint8Array) => boolean> {
    const { tally, broken } = await this.#complete({ maxAge })
    if (broken === undefined) return (multihash) => tally.graph.keptNodesOf(multihash).length > 0
    const { name, removal } = await describeRoot(this.#parts.datastore, broken.root)
    throw withAdvice(
      new BrokenDagError(
        `Cannot tell which blocks are kept by ${name}`,
        broken,
        `Put that block again, or remove ${removal}.`,
      ),
      { kind: 'skipPinCheck', text: 'A delete with force does not ask.' },
    )
  }

  /** The pins and tags that lead to any of some blocks, each with the positions of those blocks. */
  async pinsOf(cids: CID[], options: AbortOptions & ByCodec): Promise<Array<Root & { reached: number[] }>> {
    const { tally } = await this.#complete(options)
    const starts = cids.map((cid) =>
      tally.graph.keptNodesOf(cid.multihash.bytes, options.byCodec ? [codecIn(idOf(cid))] : undefined),
    )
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
  async #complete(options: LookOptions): Promise<{ tally: PinTally; broken?: Step | undefined }> {
    const { readOnly } = this.#parts
    if (readOnly) await this.#follow(Math.min(options.maxAge ?? 0, this.#lastLook.took / LOOKING_SHARE))
    for (let idlePasses = 0; ; ) {
      const tally = await this.load()
      const before = tally.graph.keptBytes
      const faults = tally.graph.unknownCount > 0 ? await this.#readMissingLists(tally, options) : []
      if (readOnly && faults.length > 0) await this.#follow()
      if (tally !== this.loaded) continue
      // A pin that was removed meanwhile does not count, and one that was made may have brought another gap.
      const broken = faults.find(({ cid }) => tally.graph.has(idOf(cid), 'kept'))
      if (broken !== undefined || tally.graph.unknownCount === 0) return { tally, broken }
      if (faults.length === 0 && tally.graph.keptBytes === before && ++idlePasses > 2)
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
        yield page.filter(({ type }) => type !== 'direct').map(({ cid }) => rootAt(cid))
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

  /** In a read-only repo: takes in what another process has changed. */
  async #follow(maxAge = 0): Promise<void> {
    const isRecent = (): boolean => performance.now() - this.#lastLook.endedAt < maxAge
    if (isRecent()) return
    await this.#mutex.run(async () => {
      const loading = this.#current
      if (!loading?.isDone || isRecent()) return
      const began = performance.now()
      await loading.tally.keepOnly(this.#storedRoots())
      const endedAt = performance.now()
      this.#lastLook = { endedAt, took: endedAt - began }
      if (loading.tally.excess > loading.firstExcess + MAX_OPTIONAL_BYTES) this.forget()
    })
  }

  /** A tag keeps its blocks even if Kubo has removed its proxy pin. */
  async *#storedRoots(): AsyncGenerator<Array<Root & { isChecked?: boolean }>> {
    for (const type of ROOT_TYPES)
      for await (const page of this.#parts.pinReader.entries(type))
        yield page.map((entry) => ({
          cid: entry.cid,
          type: rootOf(entry).type,
          isChecked: isCheckedId(entry.id),
        }))
    for await (const tags of pagesOf(storedTags(this.#parts.datastore)))
      yield tags.filter((tag) => !hasExpired(tag)).map(({ proxy }) => ({ cid: proxy, type: 'tag' }))
  }

  #start(limit: number): Loading {
    const loading: Loading = {
      tally: new PinTally(),
      limit,
      isDone: false,
      firstExcess: 0,
      loaded: Promise.resolve(false),
    }
    this.#changeUnderWay?.(loading.tally)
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
        if (root.isChecked) tally.set(root, 'whole', true, true)
      }
    }
    await parse()
    loading.isDone = true
    loading.firstExcess = tally.excess
    return true
  }
}
