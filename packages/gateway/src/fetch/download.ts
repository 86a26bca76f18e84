import { onEach, withLinkedSignal } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import { CarReader, findInCar } from './car-reader.js'
import { STATE } from './dag-table.js'
import type { SourceReport } from './errors.js'
import type { Target } from './exchange.js'
import type { LocalBlocks } from './local-blocks.js'
import type { Settings } from './options.js'
import { type PlannedRequest, plan } from './plan.js'
import type { Source } from './source.js'
import { SourceQueue } from './source-queue.js'
import { WantedBlocks } from './wanted-blocks.js'

/** A browser opens no more connections to one host, and a request that waited for one would seem to stall. */
const REQUESTS_AT_ONCE = 6
/** In a download of one DAG, its root. */
const FIRST_ENTRY = 0

/** Gets from some sources what the repo lacks of some DAGs. */
export class Download {
  readonly wanted: WantedBlocks
  /** The entries of the blocks that no source has given. */
  readonly lost: number[] = []

  readonly #local: LocalBlocks
  readonly #settings: Settings
  readonly #sources: SourceQueue
  /** The root and path that the caller named. A source that refuses inner blocks may still allow this. */
  readonly #named: Required<Target> | undefined
  /** The sources that are not asked for the CAR of `#named` again. */
  readonly #spent = new Set<Source>()
  /** The source to ask for the CAR of `#named` before any other request begins. */
  #fallback: Source | undefined

  constructor(
    local: LocalBlocks,
    settings: Settings,
    named?: Required<Target>,
    sources = new SourceQueue(settings.addresses),
  ) {
    // A URL cannot have these names: they would lead to another path.
    this.#named = named?.names.some((name) => name === '.' || name === '..') ? undefined : named
    this.wanted = new WantedBlocks(local)
    this.#local = local
    this.#settings = settings
    this.#sources = sources
  }

  reports(): SourceReport[] {
    return this.#sources.reports()
  }

  /**
   * Goes on until each wanted block is present or lost, or until `isInVain`. That time comes, since every request
   * settles a block, rules out a CAR, or brings its source nearer to being given up.
   */
  async complete(isInVain: () => boolean = () => false): Promise<void> {
    const mayHaveCar = (entry: number): boolean =>
      this.#sources.all.some((source) => source.mayHaveCar(entry))
    for (;;) {
      const missing = await this.wanted.survey(this.#settings)
      if (missing.length === 0 || isInVain()) return
      await this.#makeAll(plan(this.wanted.table, missing, this.#local.formats, mayHaveCar))
      await this.#getNamedCar()
    }
  }

  /** Gets and stores one DAG. Resolves to the first `most` of the blocks that no source has given. */
  async dag(root: CID, most: number): Promise<CID[]> {
    const { wanted } = this
    wanted.addRoot(root)
    await this.complete(() => wanted.broken !== undefined)
    await this.#local.drain()
    if (wanted.broken !== undefined) throw wanted.broken
    return this.lost.slice(0, most).map((entry) => wanted.table.cidOf(entry))
  }

  /** Asks the sources in turn for one block, and stores it. `undefined` if none gives it. */
  async block(cid: CID, settings = this.#settings): Promise<Uint8Array | undefined> {
    const found = await this.#sources.block(cid, this.#local.formats, settings)
    if (found !== undefined) await this.#local.keep(cid, found.bytes, found.source.url)
    return found?.bytes
  }

  /** As `block`, for one along the named path. A source that refuses it is asked for a CAR of the path. */
  async blockOnPath(cid: CID): Promise<Uint8Array | undefined> {
    let bytes = await this.block(cid)
    if (bytes !== undefined || !this.#named?.names.length) return bytes
    for (const source of this.#sources.all.filter(({ hasRefused }) => hasRefused)) {
      await source.request(this.#named, 'pathCar', this.#settings, async (exchange) => {
        bytes = await findInCar(exchange, cid, this.#local, this.#settings.maxBlockSize)
      })
      if (bytes === undefined) continue
      source.noteBlock('raw')
      await this.#local.keep(cid, bytes, source.url)
      break
    }
    return bytes
  }

  /** A failure of the repo's stops the other requests, and none outlasts the call. */
  async #makeAll(requests: PlannedRequest[]): Promise<void> {
    const failed = new AbortController()
    const queue = requests.values()
    await withLinkedSignal([this.#settings.signal, failed.signal], async (signal) => {
      const settings = { ...this.#settings, signal }
      const makeSome = async (): Promise<void> => {
        for (const { entry, format } of queue) {
          if (this.#fallback !== undefined) return
          await (format === 'car' ? this.#getCar(entry, settings) : this.#getBlock(entry, settings))
        }
      }
      await onEach(Array(REQUESTS_AT_ONCE), () => makeSome().catch((error) => failed.abort(error)))
    })
    failed.signal.throwIfAborted()
  }

  async #getBlock(entry: number, settings: Settings): Promise<void> {
    const { table } = this.wanted
    const cid = table.cidOf(entry)
    const bytes = table.isWanted(entry) ? await this.block(cid, settings) : undefined
    // A CAR may have brought it meanwhile.
    if (!table.isWanted(entry)) return
    if (bytes !== undefined) return void this.wanted.accept(entry, cid, bytes)
    const isInner = this.#named !== undefined && (entry !== FIRST_ENTRY || this.#named.names.length > 0)
    if (isInner)
      this.#fallback ??= this.#sources.next((source) => source.hasRefused && !this.#spent.has(source))
    if (this.#fallback !== undefined) return
    table.mark(entry, STATE.lost)
    this.lost.push(entry)
  }

  /** Asks one source. The next plan deals with whatever is still missing. */
  async #getCar(entry: number, settings: Settings): Promise<void> {
    const { table } = this.wanted
    const source = this.#sources.next((source) => source.mayHaveCar(entry))
    if (source === undefined) return
    const reader = new CarReader(this.wanted, this.#local, source, entry)
    const fault = await source.request({ root: table.cidOf(entry) }, 'car', settings, (exchange) =>
      reader.read(exchange, settings.maxBlockSize),
    )
    if (fault !== undefined || reader.taken === 0) this.#sources.putLast(source)
    // A connection that was lost half way is worth another try.
    if (fault?.kind === 'busy' || (fault?.kind === 'cut' && reader.taken > 0)) return
    // A CAR of an ancestor contains this one, and would end in the same way.
    for (const at of table.lineOf(entry)) source.spentCars.add(at)
  }

  /** The last resort, since this CAR repeats all that the repo has of the DAG. */
  async #getNamedCar(): Promise<void> {
    const [source, settings] = [this.#fallback, this.#settings]
    if (source === undefined || this.#named === undefined) return
    this.#fallback = undefined
    const reader = new CarReader(this.wanted, this.#local, source, FIRST_ENTRY)
    const fault = await source.request(this.#named, 'car', settings, (exchange) =>
      reader.read(exchange, settings.maxBlockSize),
    )
    if (reader.taken === 0 && fault?.kind !== 'busy') this.#spent.add(source)
  }
}
