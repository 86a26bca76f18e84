import { openerOf, runAll } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
} from '@stowage/interface-datastore'
import { readConfig } from '../config/config-file.js'
import type { Config } from '../config/json.js'
import { type Doubt, lockLost, RepoNotInitializedError } from '../errors.js'
import { makeFolder } from '../files/paths.js'
import { RootFiles } from '../files/root-files.js'
import { checkVersion } from '../files/version.js'
import { fsLock } from '../lock/fs-lock.js'
import type { HeldLock, RepoLock } from '../lock/repo-lock.js'
import { startHandingBack } from '../ownership/hand-back.js'
import type { Backends, DataStores } from '../stores/backends.js'
import { leaseGuard } from '../stores/lease-guard.js'
import { checkSpec } from '../stores/spec-file.js'
import { type Leaf, leavesOf, specOf } from '../stores/store-spec.js'
import { unfinishedPlan } from '../stores/unfinished-move.js'
import { WriteGate } from '../stores/write-gate.js'
import { finishSwitch } from './backup-switch.js'
import { findLoss, openDatastore } from './open-datastore.js'

/** Where a repo is and how it is reached. */
export interface RepoLocation {
  path: string
  backends: Backends
  lock: RepoLock
}

/** `blocks` is the store itself, for reading. Writes go through `guardedBlocks`. */
export type OpenStores = DataStores & {
  guardedBlocks: Datastore
  /** The spec that they were made from. */
  leaves: Map<string, Leaf>
  /** For a read-only repo, which cannot mark its datastore as doubtful. */
  findLoss(): Promise<Doubt | undefined>
}

/** What one use of a repo holds: the lock, unless it only reads, the root, and perhaps the other stores. */
export class RepoResources {
  readonly root: Datastore
  readonly files: RootFiles
  readonly lock: HeldLock | undefined
  readonly #location: RepoLocation
  readonly #rootOpener: Datastore
  readonly #closings: Array<() => Promise<void>> = []
  #damaged: Datastore | undefined
  #handBack: (() => Promise<void>) | undefined
  #damagedReader: Promise<Datastore> | undefined

  private constructor(location: RepoLocation, root: Datastore, lock: HeldLock | undefined) {
    this.root = root
    this.files = new RootFiles(location.path, root)
    this.lock = lock
    this.#location = location
    this.#rootOpener = openerOf(root)
  }

  static async take(location: RepoLocation, readOnly: boolean): Promise<RepoResources> {
    const lock = readOnly ? undefined : await takeLock(location)
    try {
      const root = guarded(await location.backends.root(readOnly), location, lock)
      const resources = new RepoResources(location, root, lock)
      await resources.#rootOpener.open()
      if (!readOnly) resources.#handBack = await startHandingBack(resources.files)
      return resources
    } catch (error) {
      await Promise.allSettled([(async () => lock?.close())()])
      throw error
    }
  }

  static async during<T>(
    location: RepoLocation,
    readOnly: boolean,
    work: (resources: RepoResources) => Promise<T>,
  ): Promise<T> {
    const resources = await RepoResources.take(location, readOnly)
    const result = await resources.releasingOnFailure(() => work(resources))
    await resources.release()
    return result
  }

  /** Passes on the work's own error, whatever goes wrong in releasing. */
  async releasingOnFailure<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work()
    } catch (error) {
      await Promise.allSettled([this.release()])
      throw error
    }
  }

  /** Makes every check that only reads, before any store can change the repo. A backup first gets to its new moment. */
  async inspect(): Promise<{ config: Config; leaves: Map<string, Leaf> }> {
    const { files } = this
    if (this.#location.backends.rootIsFolder) await finishSwitch(files, this.lock !== undefined)
    const { config } = await readConfig(files)
    await unfinishedPlan(files)
    await this.#location.backends.refuseJsIpfs()
    await checkVersion(files)
    const spec = specOf(config, files.pathOf('config'))
    await checkSpec(files, spec)
    return { config, leaves: leavesOf(spec, files.pathOf('config')) }
  }

  /** For an opening that will write to the stores. A conversion only reads them. */
  refuseReadOnlyStores(leaves: Map<string, Leaf>): void {
    this.#location.backends.refuseReadOnlyStores(leaves)
  }

  /** With `isNew`, the repo is being made, so a missing datastore is no loss. */
  async openStores(leaves: Map<string, Leaf>, isNew = false): Promise<OpenStores> {
    const { backends } = this.#location
    const made = await backends.data(leaves, this.root)
    const stores = {
      ...made,
      leaves,
      guardedBlocks: this.guard(made.blocks),
      datastore: this.guard(made.datastore),
      keys: this.guard(made.keys),
      keystore: this.guard(made.keystore),
      findLoss: () => findLoss(backends, leaves),
    }
    // LevelDB can only be checked by opening it, so it goes first, while nothing else has been touched.
    const open = (): Promise<Datastore> => this.open(stores.datastore)
    await (isNew || this.lock === undefined
      ? open()
      : openDatastore({ backends, root: this.root, leaves }, open))
    for (const store of [stores.guardedBlocks, stores.keys, stores.keystore]) await this.open(store)
    return stores
  }

  /** Where blocks are set aside. It is made when it is first needed. */
  async openDamaged(): Promise<Datastore> {
    const made = await this.#location.backends.damaged(this.root)
    this.#damaged ??= this.guard(made)
    return await this.open(this.#damaged)
  }

  /** Whether a block has been set aside. This makes no folder. */
  async isSetAside(key: Key, options: AbortOptions): Promise<boolean> {
    this.#damagedReader ??= this.#location.backends.damaged(this.root, true).then((store) => this.open(store))
    return await (await this.#damagedReader).has(key, options)
  }

  /** Opens a store until `closeStores`. */
  async open(store: Datastore): Promise<Datastore> {
    const opener = openerOf(store)
    await opener.open()
    this.closeWithStores(() => opener.close())
    return store
  }

  guard(store: Datastore): Datastore {
    return guarded(store, this.#location, this.lock)
  }

  closeWithStores(close: () => Promise<void>): void {
    this.#closings.push(close)
  }

  /** Closes each store before any that it may lie within, and all of them even if one fails. */
  closeStores(): Promise<void> {
    return runAll(this.#closings.splice(0).reverse())
  }

  /** The lock is freed last, and whatever else fails. */
  release(lastUseOfRoot?: () => Promise<void>): Promise<void> {
    return runAll([
      () => this.closeStores(),
      () => lastUseOfRoot?.(),
      () => this.#handBack?.(),
      () => this.#rootOpener.close(),
      () => this.lock?.close(),
    ])
  }
}

function guarded(store: Datastore, { path }: RepoLocation, lock: HeldLock | undefined): Datastore {
  return lock?.isHeld === undefined
    ? store
    : new WriteGate(
        store,
        leaseGuard(lock, () => lockLost(path, lock.signal?.reason)),
      )
}

async function takeLock({ path, backends, lock }: RepoLocation): Promise<HeldLock> {
  if (await backends.lacksRoot()) throw new RepoNotInitializedError(path)
  if (!backends.rootIsFolder && lock === fsLock) await makeFolder(path)
  const held = await lock.lock(path)
  if (typeof held?.close === 'function') return held
  throw new InvalidParametersError("A custom lock's lock() must resolve to { close }, the way to free it.")
}
