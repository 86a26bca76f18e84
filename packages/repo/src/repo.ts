import type { CidLike } from '@stowage/dag'
import { formatBytes, Mutex } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
  type KeyLike,
} from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { backup } from './backup/backup.js'
import type { BackupResult } from './backup/backup-result.js'
import type { Blocks } from './blocks/block-types.js'
import { configCopy, type RepoConfig, repoConfig } from './config/repo-config.js'
import { MoveFailedError, readOnlyRepo } from './errors.js'
import { type RepoApiAddr, repoApiAddr } from './files/api-addr.js'
import { type RepoVersion, repoVersion } from './files/version.js'
import type { GcOptions } from './gc/collect.js'
import type { InitOptions } from './lifecycle/init.js'
import { existingRepo, initRepo } from './lifecycle/init.js'
import { LocalRepo } from './lifecycle/local-repo.js'
import { locationOf, type RepoOptions, type Settings, settingsOf } from './lifecycle/options.js'
import type { RepoCalls } from './lifecycle/repo-calls.js'
import { convert } from './moving/convert.js'
import type { ConvertOptions } from './moving/convert-plan.js'
import { checkMoveOptions, explained, type MoveOptions } from './moving/copy.js'
import { type CopyToOptions, copyRepo } from './moving/copy-repo.js'
import { type HeliaImportOptions, importHelia } from './moving/helia.js'
import { migrateJsIpfs } from './moving/js-ipfs.js'
import { salvage } from './moving/salvage.js'
import type { Pins } from './pinning/pins.js'
import type { RepoLocation } from './resources/repo-resources.js'
import type { Hold } from './retention/hold.js'
import { SharedRepo } from './shared/shared-repo.js'
import type { DagStat } from './space/dag-stat.js'
import { type Keystore, repoKeystore } from './stores/keystore.js'
import { type RepoSpec, repoSpec } from './stores/spec-file.js'
import type { RepoStat } from './stores/stat.js'
import type { Tags } from './tags/tags.js'
import type { Damage } from './verify/damage.js'
import type { VerifyOptions } from './verify/verify.js'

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
  readonly #calls: RepoCalls

  constructor(path: string, options: RepoOptions = {}) {
    this.#location = locationOf(path, options)
    this.#settings = settingsOf(options)
    this.path = this.#location.path
    const calls = new (this.#settings.shared ? SharedRepo : LocalRepo)(
      this.#location,
      this.#settings,
      this.#mutex,
    )
    this.#calls = calls
    this.config = repoConfig(calls.rootAccess)
    this.version = repoVersion(calls.rootAccess)
    this.spec = repoSpec(calls.rootAccess)
    this.apiAddr = repoApiAddr(calls.rootAccess)
    this.blocks = calls.blocks
    this.pins = calls.pins
    this.tags = calls.tags
    this.keystore = repoKeystore(this.path, () => calls.store('keystore'), this.#mutex)
    this.datastore = calls.datastore
    this.keys = calls.keys
    this.root = calls.root
  }

  /** Makes a new repo with `config` merged over the defaults, all or nothing. It does not open it. */
  init(config?: object): Promise<void>
  init(config: object, options: InitOptions): Promise<void>
  async init(config: object = {}, options: InitOptions = {}): Promise<void> {
    this.#assertWritable()
    const copy = configCopy(config)
    await this.#mutex.run(async () => {
      if (this.#calls.isOpen) throw existingRepo(this.path)
      await initRepo(this.#location, copy, options, this.#settings.shared?.timeout)
    })
  }

  /** Can be repeated. A failure frees the lock and changes nothing. */
  open(): Promise<void> {
    return this.#calls.open()
  }

  /** Waits for work in flight, and frees the lock. Can be repeated. */
  close(): Promise<void> {
    return this.#calls.close()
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
    return this.#calls.hold()
  }

  /**
   * Removes the blocks that no pin, tag, MFS root or hold keeps, and yields them. It runs as it is iterated, beside
   * all other calls, and spares every block that is written meanwhile.
   */
  async *gc(options?: GcOptions): AsyncIterable<{ cid: CID }> {
    for await (const removed of this.#calls.gc(options)) for (const block of removed) yield block
  }

  /**
   * Yields each block that is damaged, or that a pin or MFS lacks, with what needs it. Reads every block. It ends
   * with `UnknownRootsError` if the datastore may have lost pins.
   */
  async *verify(options?: VerifyOptions): AsyncIterable<Damage> {
    for await (const found of this.#calls.verify(options)) yield* found
  }

  /** The blocks and bytes of some DAGs, each alone and together. Rejects with `BrokenDagError` unless all are there. */
  async dagStat(cids: readonly CidLike[], options?: AbortOptions): Promise<DagStat> {
    return await this.#calls.dagStat(cids, options)
  }

  /** Turns the js-ipfs repo at this path into one that opens, in place. Can be repeated, and then goes on. */
  async migrate(options: MoveOptions = {}): Promise<void> {
    checkMoveOptions('migrate', options)
    await this.#whileClosed(() => migrateJsIpfs(this.#location, options))
  }

  /** Copies a Helia node's blocks and pins into this open repo. Can be repeated, and then goes on. */
  async importHelia(options: HeliaImportOptions): Promise<void> {
    await explained(this.path, importHelia(this.#calls.opening('importHelia'), this.pins, options))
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
    return await backup(
      this.#location,
      this.#settings,
      this.#calls.isOpen ? () => this.hold() : undefined,
      folder,
      options,
    )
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
    const stat = await this.#calls.stat({ signal })
    return human
      ? { ...stat, repoSize: formatBytes(stat.repoSize), storageMax: formatBytes(stat.storageMax) }
      : stat
  }

  #whileClosed<T>(work: () => Promise<T>): Promise<T> {
    this.#assertWritable()
    return this.#mutex.run(async () => {
      if (this.#calls.isOpen) throw new MoveFailedError(`Repo ${this.path} is open. Close it first.`)
      return await explained(this.path, work())
    })
  }

  #assertWritable(): void {
    if (this.#settings.readOnly) throw readOnlyRepo(this.path)
  }
}
