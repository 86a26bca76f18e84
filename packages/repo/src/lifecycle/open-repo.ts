import type { HollowTest, WalkItem } from '@stowage/dag/internal'
import { hollowTest } from '@stowage/dag/internal'
import { runAll } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, NotOpenError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { BlockStore } from '../blocks/block-store.js'
import { hashOnReadOf, usesFilestore, watermarkOf } from '../config/storage-policy.js'
import { ifThereIsRoom, readOnlyRepo } from '../errors.js'
import { AutoGc } from '../gc/auto-gc.js'
import { collect } from '../gc/collect.js'
import { Generation } from '../generation/generation.js'
import { Expiry } from '../pinning/expiry.js'
import { PinStore } from '../pinning/pin-store.js'
import { PinWriter } from '../pinning/pin-writer.js'
import { Gaps } from '../pins/gaps.js'
import { PinReader } from '../pins/pin-reader.js'
import { PinnedBlocks } from '../pins/pinned-blocks.js'
import { quotaGates } from '../quota/quota.js'
import type { Opening } from '../resources/opening.js'
import type { OpenStores, RepoResources } from '../resources/repo-resources.js'
import { unlessKept } from '../retention/delete-guard.js'
import { GcBarrier } from '../retention/gc-barrier.js'
import { KeptBlocks } from '../retention/kept-blocks.js'
import { verifyDatastore } from '../stores/checksums.js'
import { Filestore } from '../stores/filestore.js'
import { repoSizeOf } from '../stores/stat.js'
import { StoredDag } from '../stores/stored-dag.js'
import { WriteGate } from '../stores/write-gate.js'
import { extendPartialTags } from '../tags/change-tags.js'
import { tagAllHeliaRoots } from '../tags/helia-tags.js'
import { HeliaWrites } from '../tags/helia-writes.js'
import { unpinHelia } from '../tags/unpin-helia.js'
import type { Settings } from './options.js'

interface Policy {
  isHollow: HollowTest
  hashOnRead: boolean
  usesFilestore: boolean
  /** Only with automatic GC. */
  watermark: number | undefined
}

/** One opening of a repo: its stores, and all that pins, GC and quotas keep in memory about them. */
export class OpenRepo implements Opening {
  readonly path: string
  readonly resources: RepoResources
  readonly stores: OpenStores
  readonly hashOnRead: boolean
  /** The two stores behind the quota. Every write goes through these. */
  readonly blocks: Datastore
  readonly datastore: Datastore
  /** What callers' block calls go through, above `blocks`. */
  readonly blockStore: BlockStore
  /** What callers' writes to the datastore go through, above `datastore`. */
  readonly callersWrites: Datastore
  readonly barrier: GcBarrier
  readonly generation: Generation
  readonly dag: StoredDag
  readonly filestore: Filestore
  readonly pinReader: PinReader
  readonly pinStore: PinStore
  readonly kept: KeptBlocks = new KeptBlocks(this)
  readonly gaps: Gaps
  readonly pinnedBlocks: PinnedBlocks
  readonly pinWriter: PinWriter
  readonly expiry: Expiry
  readonly readOnly: boolean

  readonly #autoGc: AutoGc | undefined
  readonly #calls = new Set<Promise<unknown>>()
  #isClosed = false
  #isChecked = false

  private constructor(resources: RepoResources, stores: OpenStores, settings: Settings, policy: Policy) {
    const { quota, autoGc, readOnly, formats } = settings
    const path = resources.files.repoPath
    const size = (): Promise<number> => this.size()
    this.path = path
    this.barrier = new GcBarrier(settings.holdsKnown)
    this.resources = resources
    this.stores = stores
    this.hashOnRead = policy.hashOnRead
    this.readOnly = readOnly
    if (policy.watermark !== undefined)
      this.#autoGc = new AutoGc(
        { size, gc: (options) => collect(this, options) },
        policy.watermark,
        autoGc ?? {},
      )

    const gateOf = quotaGates({ path, blocks: stores.blocks, size }, quota ?? {}, (bytes) =>
      this.#autoGc?.noteWrite(bytes),
    )
    const limited = (store: Datastore, beneath: Datastore): Datastore =>
      (quota ?? autoGc) ? new WriteGate(store, gateOf(beneath)) : store
    this.blocks = limited(stores.guardedBlocks, stores.blocks)
    this.datastore = limited(stores.datastore, stores.datastore)
    this.filestore = new Filestore(path, stores.datastore, formats)
    this.generation = new Generation(path, { ...stores, root: resources.root }, readOnly)
    this.dag = new StoredDag(stores, formats, policy.isHollow)
    this.pinReader = new PinReader(this.datastore, readOnly)
    this.pinStore = new PinStore(this.datastore, stores.datastore, this.pinReader)
    this.pinnedBlocks = new PinnedBlocks(this)
    this.gaps = new Gaps({
      root: resources.root,
      datastore: stores.datastore,
      dag: this.dag,
      arePinsInDoubt: async () => (await this.generation.doubt({})) !== undefined,
      mayBeKept: async (multihash) =>
        this.barrier.mayHold(multihash) || (await this.pinnedBlocks.mayKeep(multihash)),
      pinningEnded: () => this.barrier.walksEnded(),
    })
    this.blockStore = new BlockStore(
      this.blocks,
      this,
      (...call) => unlessKept(this, ...call),
      policy.usesFilestore ? this.filestore : undefined,
    )
    this.callersWrites = readOnly ? this.datastore : new HeliaWrites(this)
    this.pinWriter = new PinWriter(this)
    this.expiry = new Expiry(this.datastore, this.pinWriter)
  }

  /** Releasing the resources then closes this opening first, before the stores. */
  static async on(resources: RepoResources, settings: Settings): Promise<OpenRepo> {
    const { config, leaves } = await resources.inspect()
    if (!settings.readOnly) resources.refuseReadOnlyStores(leaves)
    const configPath = resources.files.pathOf('config')
    const policy = {
      isHollow: await hollowTest(settings.hashers),
      hashOnRead: hashOnReadOf(config, configPath),
      usesFilestore: usesFilestore(config),
      watermark: settings.autoGc && watermarkOf(config, configPath),
    }
    const repo = new OpenRepo(resources, await resources.openStores(leaves), settings, policy)
    await repo.generation.open()
    resources.closeWithStores(() => repo.#close())
    // A repo has to open to be mended, so a failure waits for GC, which tries again and reports it.
    await Promise.allSettled([repo.#tagHeliaRoots()])
    repo.#autoGc?.noteWrite(0)
    return repo
  }

  size(options: AbortOptions = {}): Promise<number> {
    return repoSizeOf(this.stores, options)
  }

  /** Rejects if damage to the datastore could hide a pin. Unless `again` is set, once is enough for an opening. */
  async checkDatastore(options: AbortOptions, again = false): Promise<void> {
    // A read-only repo's own stores check whatever they read.
    if (!again && (this.#isChecked || (this.readOnly && this.stores.isOwnDatastore))) return
    this.#isChecked = false
    await verifyDatastore(this.stores, options)
    this.#isChecked = true
  }

  async removeLapsedPins(options: AbortOptions): Promise<void> {
    if (!this.readOnly) await this.expiry.catchUp(options)
  }

  unpinHelia(cid: CID, options: AbortOptions): Promise<WalkItem[] | undefined> {
    return unpinHelia(this, cid, options)
  }

  track<T>(call: Promise<T>): Promise<T> {
    const end = (): void => void this.#calls.delete(call)
    this.#calls.add(call)
    call.then(end, end)
    return call
  }

  assertOpen(): void {
    if (this.#isClosed) throw new NotOpenError(`The loop cannot go on: repo ${this.path} was closed.`)
  }

  assertWritable(): void {
    if (this.readOnly) throw readOnlyRepo(this.path)
  }

  /** Kubo opens no datastore that the application has given. */
  async #tagHeliaRoots(): Promise<void> {
    if (!this.readOnly && this.stores.isOwnDatastore) await ifThereIsRoom(tagAllHeliaRoots(this))
  }

  async #close(): Promise<void> {
    await this.#autoGc?.stop()
    if (!this.readOnly) await this.callersWrites.close()
    await Promise.allSettled(this.#calls)
    this.#isClosed = true
    await runAll([
      () => this.barrier.hasSeenWrites && ifThereIsRoom(extendPartialTags(this)),
      () => this.barrier.hasSeenWrites && this.#tagHeliaRoots(),
      () => this.blockStore.close(),
      // Writes that wait for room need both stores to measure it.
      () => this.datastore !== this.stores.datastore && this.datastore.close(),
      () => this.generation.close(),
    ])
  }
}
