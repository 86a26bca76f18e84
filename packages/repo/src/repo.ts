import type { CidLike } from '@stowage/dag'
import { formatBytes, Mutex } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
  type KeyLike,
  NotOpenError,
} from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { backup } from './backup/backup.js'
import type { BackupResult } from './backup/backup-result.js'
import type { Blocks } from './blocks/block-types.js'
import { repoBlocks } from './blocks/blocks.js'
import { readConfig } from './config/config-file.js'
import { configCopy, type RepoConfig, repoConfig } from './config/repo-config.js'
import { storageMaxOf } from './config/storage-policy.js'
import { lockLost, MoveFailedError, RepoNotInitializedError, readOnlyRepo } from './errors.js'
import { type RepoApiAddr, repoApiAddr } from './files/api-addr.js'
import type { RootAccess, RootFiles } from './files/root-files.js'
import { type RepoVersion, readVersion, repoVersion } from './files/version.js'
import { collect, type GcOptions } from './gc/collect.js'
import type { InitOptions } from './lifecycle/init.js'
import { existingRepo, initRepo } from './lifecycle/init.js'
import { OpenRepo } from './lifecycle/open-repo.js'
import { locationOf, type RepoOptions, type Settings, settingsOf } from './lifecycle/options.js'
import { convert } from './moving/convert.js'
import type { ConvertOptions } from './moving/convert-plan.js'
import { checkMoveOptions, explained, type MoveOptions } from './moving/copy.js'
import { type CopyToOptions, copyRepo } from './moving/copy-repo.js'
import { type HeliaImportOptions, importHelia } from './moving/helia.js'
import { migrateJsIpfs } from './moving/js-ipfs.js'
import { salvage } from './moving/salvage.js'
import { type Pins, repoPins } from './pinning/pins.js'
import { type RepoLocation, RepoResources } from './resources/repo-resources.js'
import { BlockHold, type Hold } from './retention/hold.js'
import { type DagStat, dagStat } from './space/dag-stat.js'
import { type Keystore, repoKeystore } from './stores/keystore.js'
import { type RepoSpec, repoSpec } from './stores/spec-file.js'
import { measure, type RepoStat } from './stores/stat.js'
import { StoreHandle } from './stores/store-handle.js'
import { DatastoreHandle } from './tags/datastore-handle.js'
import { repoTags, type Tags } from './tags/tags.js'
import type { Damage } from './verify/damage.js'
import { type VerifyOptions, verify } from './verify/verify.js'

/**
 * An IPFS repo in Kubo's format.
 *
 * `config`, `version`, `spec` and `apiAddr` also work while the repo is closed, so that one which does not
 * open can be examined and mended; a change then takes the lock for its own duration.
 */
export class Repo implements AsyncDisposable {
  /** The repo's folder, as an absolute path, or in a browser its name. */
  readonly path: string
  readonly config: RepoConfig
  readonly version: RepoVersion
  readonly spec: RepoSpec
  readonly apiAddr: RepoApiAddr
  readonly blocks: Blocks
  readonly pins: Pins
  readonly tags: Tags
  /** What Kubo keeps beside its blocks, and anything of the application's. */
  readonly datastore: Datastore
  /** A general store in `keys/`, readable by its owner alone. */
  readonly keys: Datastore
  readonly keystore: Keystore
  /** The files at the top of the repo: `/swarm.key` is the file `swarm.key`. */
  readonly root: Datastore

  readonly #location: RepoLocation
  readonly #settings: Settings
  /** Orders `init`, `open`, `close` the uses of the root's files, and changes to the keystore. */
  readonly #mutex = new Mutex()
  readonly #rootAccess: RootAccess
  #open: OpenRepo | undefined
  #lockLoss: { cause: unknown } | undefined

  constructor(path: string, options: RepoOptions = {}) {
    this.#location = locationOf(path, options)
    this.#settings = settingsOf(options)
    this.path = this.#location.path
    this.#rootAccess = {
      read: (work) => this.#useRoot(true, work),
      write: (work) => this.#useRoot(false, work),
    }

    this.config = repoConfig(this.#rootAccess)
    this.version = repoVersion(this.#rootAccess)
    this.spec = repoSpec(this.#rootAccess)
    this.apiAddr = repoApiAddr(this.#rootAccess)
    const opened = (): OpenRepo => this.#opened()
    this.blocks = repoBlocks(this.path, this.#settings.formats, opened, () => this.#open)
    this.pins = repoPins(opened)
    this.tags = repoTags(opened)
    this.keystore = repoKeystore(this.path, () => this.#opened().stores.keystore, this.#mutex)
    const notOpen = (): Error => this.#notOpen()
    this.datastore = new DatastoreHandle(() => this.#open, notOpen)
    this.keys = new StoreHandle(() => this.#open?.stores.keys, notOpen)
    this.root = new StoreHandle(() => this.#open?.resources.root, notOpen)
  }

  /** Makes a new repo with `config` merged over the defaults, all or nothing. It does not open it. */
  init(config?: object): Promise<void>
  init(config: object, options: InitOptions): Promise<void>
  async init(config: object = {}, options: InitOptions = {}): Promise<void> {
    this.#assertWritable()
    const copy = configCopy(config)
    await this.#mutex.run(async () => {
      if (this.#open !== undefined) throw existingRepo(this.path)
      await initRepo(this.#location, copy, options)
    })
  }

  /** Can be repeated. A failure frees the lock and changes nothing. */
  open(): Promise<void> {
    return this.#mutex.run(async () => {
      if (this.#open !== undefined) return
      const resources = await RepoResources.take(this.#location, this.#settings.readOnly)
      this.#open = await resources.releasingOnFailure(async () => {
        const opened = await OpenRepo.on(resources, this.#settings)
        if (resources.lock?.signal?.aborted) throw lockLost(this.path, resources.lock.signal.reason)
        return opened
      })
      this.#lockLoss = undefined
      resources.lock?.signal?.addEventListener('abort', () => this.#loseLock(resources))
    })
  }

  /** Waits for work in flight, and frees the lock. Can be repeated. */
  close(): Promise<void> {
    return this.#mutex.run(async () => {
      const resources = this.#open?.resources
      this.#open = undefined
      await resources?.release(async () => {
        if (this.#settings.readOnly) return
        // These announce a running node, and Kubo's command line would try to reach it.
        for (const name of ['api', 'gateway'] as const)
          if (await resources.files.has(name)) await resources.files.delete(name)
      })
    })
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  /** Whether a repo has been made at the path, whoever holds it. */
  exists(): Promise<boolean> {
    return this.config.exists()
  }

  /** Whether anyone, this object included, holds the repo's lock. */
  locked(): Promise<boolean> {
    return this.#location.lock.locked(this.path)
  }

  /** The same as `root.put`. */
  put(key: KeyLike, value: Uint8Array, options?: AbortOptions): Promise<Key> {
    return this.root.put(key, value, options)
  }

  /** The same as `root.get`. */
  get(key: KeyLike, options?: AbortOptions): Promise<Uint8Array> {
    return this.root.get(key, options)
  }

  /** Keeps blocks between writing and pinning them. Pass it to `blocks.put`, or add CIDs to it. */
  hold(): Hold {
    return new BlockHold(this.#opened())
  }

  /**
   * Removes the blocks that no pin, tag, MFS root or hold keeps, and yields them. It runs as it is iterated, beside
   * all other calls, and spares every block that is written meanwhile.
   */
  async *gc(options?: GcOptions): AsyncIterable<{ cid: CID }> {
    yield* collect(this.#opened(), options)
  }

  /**
   * Yields each block that is damaged, or that a pin or MFS lacks, with what needs it. Reads every block. It ends
   * with `UnknownRootsError` if the datastore may have lost pins.
   */
  async *verify(options?: VerifyOptions): AsyncIterable<Damage> {
    yield* verify(this.#opened(), options)
  }

  /** The blocks and bytes of some DAGs, each alone and together. Rejects with `BrokenDagError` unless all are there. */
  async dagStat(cids: readonly CidLike[], options?: AbortOptions): Promise<DagStat> {
    const repo = this.#opened()
    return await repo.track(dagStat(repo, cids, options))
  }

  /** Turns the js-ipfs repo at this path into one that opens, in place. Can be repeated, and then goes on. */
  async migrate(options: MoveOptions = {}): Promise<void> {
    checkMoveOptions('migrate', options)
    await this.#whileClosed(() => migrateJsIpfs(this.#location, options))
  }

  /** Copies a Helia node's blocks and pins into this open repo. Can be repeated, and then goes on. */
  async importHelia(options: HeliaImportOptions): Promise<void> {
    await explained(this.path, importHelia(this.#opened(), this.pins, options))
  }

  /** Moves the blocks or the datastore to another store, or reshards. Can be repeated, and then goes on. */
  convert(options: ConvertOptions): Promise<void>
  /** Moves a repo that has pebble or badger, or one store for everything, to flatfs and LevelDB. */
  convert(): Promise<void>
  async convert(options: ConvertOptions = {}): Promise<void> {
    checkMoveOptions('convert', options, {
      blocks: 'any',
      datastore: 'any',
      shard: 'any',
      acceptLoss: 'boolean',
      batchBlocks: 'number',
    })
    await this.#whileClosed(() => convert(this.#location, options, this.#settings.hashers))
  }

  /** Makes `target`, which is no repo yet, a copy of this one. Can be repeated, and then goes on. */
  copyTo(target: Repo, options?: MoveOptions): Promise<void>
  /** The same, with a choice of the copy's block store. */
  copyTo(target: Repo, options: CopyToOptions): Promise<void>
  async copyTo(target: Repo, options: CopyToOptions = {}): Promise<void> {
    checkMoveOptions('copyTo', options, { blocks: 'any' })
    if (!(target instanceof Repo) || target === this)
      throw new InvalidParametersError('copyTo takes another Repo.')
    target.#assertWritable()
    const hashers = [...target.#settings.hashers, ...this.#settings.hashers]
    await this.#whileClosed(() => copyRepo(this.#location, target.#location, options, hashers))
  }

  /** Makes `folder` a repo with all that this one keeps at one moment, while writes and GC go on. A later call copies what is new. */
  async backup(folder: string, options: MoveOptions = {}): Promise<BackupResult> {
    return await backup(this.#location, this.#settings, this.#open && (() => this.hold()), folder, options)
  }

  /**
   * Makes each damaged LevelDB or packed store of this closed repo open again, with all that can be read of it. Resolves to the
   * folders that keep what was replaced: none, if nothing was damaged. After a LevelDB's salvage, GC waits for `pins.confirm()`.
   */
  async salvage(): Promise<{ backups: string[] }> {
    return await this.#whileClosed(() => salvage(this.#location))
  }

  /** The figures of `ipfs repo stat`. With `human`, the two sizes are text such as `13 kB`. */
  stat(options?: AbortOptions & { human?: false | undefined }): Promise<RepoStat>
  stat(options: AbortOptions & { human: true }): Promise<RepoStat<string>>
  stat(options?: AbortOptions & { human?: boolean | undefined }): Promise<RepoStat<number | string>>
  async stat({
    human = false,
    signal,
  }: AbortOptions & { human?: boolean } = {}): Promise<RepoStat<number | string>> {
    // Both begin at once, so that a `close` called next waits for them.
    const [{ numObjects, repoSize, ...rest }, { version, storageMax }] = await Promise.all([
      measure(this.#opened().stores, { signal }),
      this.#rootAccess.read(async (files) => ({
        version: await readVersion(files),
        storageMax: storageMaxOf((await readConfig(files)).config, files.pathOf('config')),
      })),
    ])
    const size = (bytes: number): number | string => (human ? formatBytes(bytes) : bytes)
    return {
      numObjects,
      repoPath: this.path,
      repoSize: size(repoSize),
      version,
      storageMax: size(storageMax),
      ...rest,
    }
  }

  #whileClosed<T>(work: () => Promise<T>): Promise<T> {
    this.#assertWritable()
    return this.#mutex.run(async () => {
      if (this.#open !== undefined) throw new MoveFailedError(`Repo ${this.path} is open. Close it first.`)
      return await explained(this.path, work())
    })
  }

  async #useRoot<T>(onlyReads: boolean, work: (files: RootFiles) => Promise<T>): Promise<T> {
    if (!onlyReads) this.#assertWritable()
    return await this.#mutex.run(() => {
      if (this.#open !== undefined) return work(this.#open.resources.files)
      return RepoResources.during(this.#location, onlyReads, async ({ files }) => {
        if (!onlyReads && !(await files.has('config'))) throw new RepoNotInitializedError(this.path)
        return work(files)
      })
    })
  }

  /** New calls are refused from this moment. The `api` file stays: it may be the new holder's. */
  #loseLock(resources: RepoResources): void {
    if (this.#open?.resources !== resources) return
    this.#open = undefined
    this.#lockLoss = { cause: resources.lock?.signal?.reason }
    void Promise.allSettled([this.#mutex.run(() => resources.release())])
  }

  #opened(): OpenRepo {
    if (this.#open === undefined) throw this.#notOpen()
    return this.#open
  }

  #notOpen(): NotOpenError {
    if (this.#lockLoss === undefined)
      return new NotOpenError(`Repo ${this.path} is not open. Await its open() first.`)
    return lockLost(this.path, this.#lockLoss.cause)
  }

  #assertWritable(): void {
    if (this.#settings.readOnly) throw readOnlyRepo(this.path)
  }
}
