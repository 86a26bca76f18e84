import type { CidLike } from '@stowage/dag'
import { Mutex } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore, NotOpenError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Blocks } from '../blocks/block-types.js'
import { repoBlocks } from '../blocks/blocks.js'
import { readConfig } from '../config/config-file.js'
import { storageMaxOf } from '../config/storage-policy.js'
import { lockLost, notOpen, readOnlyRepo } from '../errors.js'
import { noRepoAt } from '../files/no-repo.js'
import { ADDRESS_FILES, type RootAccess, type RootFiles } from '../files/root-files.js'
import { readVersion } from '../files/version.js'
import { collect, type GcOptions } from '../gc/collect.js'
import { type Pins, repoPins } from '../pinning/pins.js'
import { type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { BlockHold, type Hold } from '../retention/hold.js'
import { type DagStat, dagStat } from '../space/dag-stat.js'
import { measure, type RepoStat } from '../stores/stat.js'
import { StoreHandle } from '../stores/store-handle.js'
import { DatastoreHandle } from '../tags/datastore-handle.js'
import { repoTags, type Tags } from '../tags/tags.js'
import type { Damage } from '../verify/damage.js'
import { type VerifyOptions, verify } from '../verify/verify.js'
import { OpenRepo } from './open-repo.js'
import type { Settings } from './options.js'
import type { RepoCalls, StoreName } from './repo-calls.js'

/** A repo whose stores are opened in this thread. */
export class LocalRepo implements RepoCalls {
  readonly rootAccess: RootAccess = {
    read: (work) => this.#useRoot(true, work),
    write: (work) => this.#useRoot(false, work),
  }
  readonly blocks: Blocks
  readonly pins: Pins
  readonly tags: Tags
  readonly datastore: Datastore
  readonly keys: Datastore
  readonly root: Datastore

  readonly #location: RepoLocation
  readonly #settings: Settings
  readonly #mutex: Mutex
  #open: OpenRepo | undefined
  #lockLoss: { cause: unknown } | undefined

  /** The mutex orders `open`, `close` and the uses of the root's files. */
  constructor(location: RepoLocation, settings: Settings, mutex = new Mutex()) {
    this.#location = location
    this.#settings = settings
    this.#mutex = mutex
    const opened = (): OpenRepo => this.opening()
    this.blocks = repoBlocks(location.path, settings.formats, opened, () => this.#open)
    this.pins = repoPins(opened)
    this.tags = repoTags(opened)
    const notOpen = (): Error => this.#notOpen()
    this.datastore = new DatastoreHandle(() => this.#open, notOpen)
    this.keys = new StoreHandle(() => this.#open?.stores.keys, notOpen)
    this.root = new StoreHandle(() => this.#open?.resources.root, notOpen)
  }

  get isOpen(): boolean {
    return this.#open !== undefined
  }

  open(): Promise<void> {
    return this.#mutex.run(async () => {
      if (this.#open !== undefined) return
      const resources = await RepoResources.take(this.#location, this.#settings.readOnly)
      this.#open = await resources.releasingOnFailure(async () => {
        const opened = await OpenRepo.on(resources, this.#settings)
        if (resources.lock?.signal?.aborted) throw lockLost(opened.path, resources.lock.signal.reason)
        return opened
      })
      this.#lockLoss = undefined
      resources.lock?.signal?.addEventListener('abort', () => this.#loseLock(resources))
    })
  }

  close(): Promise<void> {
    return this.#mutex.run(async () => {
      const resources = this.#open?.resources
      this.#open = undefined
      await resources?.release(async () => {
        // The addresses in a shared repo may be another process's, so the last one to leave removes them.
        if (this.#settings.readOnly || this.#settings.shared) return
        for (const name of ADDRESS_FILES)
          if (await resources.files.has(name)) await resources.files.delete(name)
      })
    })
  }

  store(name: StoreName): Datastore {
    return name === 'keystore' ? this.opening().stores.keystore : this[name]
  }

  hold(): Hold {
    return new BlockHold(this.opening())
  }

  gc(options?: GcOptions): AsyncGenerator<Array<{ cid: CID }>> {
    return collect(this.opening(), options)
  }

  verify(options?: VerifyOptions): AsyncGenerator<Damage[]> {
    return verify(this.opening(), options)
  }

  dagStat(cids: readonly CidLike[], options?: AbortOptions): Promise<DagStat> {
    const repo = this.opening()
    return repo.track(dagStat(repo, cids, options))
  }

  async stat(options: AbortOptions): Promise<RepoStat> {
    // Both begin at once, so that a `close` called next waits for them.
    const [{ numObjects, repoSize, ...rest }, { version, storageMax }] = await Promise.all([
      measure(this.opening().stores, options),
      this.rootAccess.read(async (files) => ({
        version: await readVersion(files),
        storageMax: storageMaxOf((await readConfig(files)).config, files.pathOf('config')),
      })),
    ])
    return { numObjects, repoPath: this.#location.path, repoSize, version, storageMax, ...rest }
  }

  opening(): OpenRepo {
    if (this.#open === undefined) throw this.#notOpen()
    return this.#open
  }

  async #useRoot<T>(onlyReads: boolean, work: (files: RootFiles) => Promise<T>): Promise<T> {
    const { path } = this.#location
    if (!onlyReads && this.#settings.readOnly) throw readOnlyRepo(path)
    return await this.#mutex.run(() => {
      if (this.#open !== undefined) return work(this.#open.resources.files)
      return RepoResources.during(this.#location, onlyReads, async ({ files }) => {
        if (!onlyReads && !(await files.has('config'))) throw await noRepoAt(path)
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

  #notOpen(): NotOpenError {
    const { path } = this.#location
    return this.#lockLoss === undefined ? notOpen(path) : lockLost(path, this.#lockLoss.cause)
  }
}
