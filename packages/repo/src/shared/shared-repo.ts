import type { CidLike } from '@stowage/dag'
import { ByteMap } from '@stowage/dag/internal'
import { checkOptions, diagnosisOf, type Mutex, runAll, toOptions } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  NotOpenError,
  NotSupportedError,
} from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Blocks } from '../blocks/block-types.js'
import { notOpen } from '../errors.js'
import type { RootAccess, RootFiles } from '../files/root-files.js'
import type { GcOptions } from '../gc/collect.js'
import { LocalRepo } from '../lifecycle/local-repo.js'
import type { Settings } from '../lifecycle/options.js'
import { type RepoCalls, STORE_NAMES, type StoreName } from '../lifecycle/repo-calls.js'
import type { Pins } from '../pinning/pins.js'
import type { RepoLocation } from '../resources/repo-resources.js'
import type { Hold } from '../retention/hold.js'
import type { DagStat } from '../space/dag-stat.js'
import type { RepoStat } from '../stores/stat.js'
import { StoreHandle } from '../stores/store-handle.js'
import type { Tags } from '../tags/tags.js'
import type { Damage } from '../verify/damage.js'
import type { VerifyOptions } from '../verify/verify.js'
import type { LoopName } from './calls.js'
import { Member } from './member.js'
import { repoUnder } from './owner.js'
import { changeRoot } from './root-changes.js'
import { sharedBlocks } from './shared-blocks.js'
import { SharedHold } from './shared-hold.js'
import { sharedIfPossible } from './shared-lock.js'
import { sharedPins, sharedTags } from './shared-roots.js'
import { SharedStore } from './shared-store.js'

interface Joined {
  member: Member
  stores: Record<StoreName, SharedStore>
}

/** A repo that several processes have open. One of them owns its stores, and makes the changes of all. */
export class SharedRepo implements RepoCalls {
  readonly rootAccess: RootAccess = {
    read: (work) => this.#mutex.run(() => this.#filesReader().rootAccess.read(work)),
    write: (work) => this.#mutex.run(() => this.#changeRoot(work)),
  }
  readonly blocks: Blocks
  readonly pins: Pins
  readonly tags: Tags
  readonly datastore: Datastore = this.#handle('datastore')
  readonly keys: Datastore = this.#handle('keys')
  readonly root: Datastore = this.#handle('root')

  readonly #path: string
  readonly #settings: Settings
  readonly #mutex: Mutex
  readonly #closed: LocalRepo
  #joined: Joined | undefined
  #loss: { cause: unknown } | undefined

  constructor(location: RepoLocation, settings: Settings, mutex: Mutex) {
    this.#path = location.path
    this.#settings = settings
    this.#mutex = mutex
    this.#closed = new LocalRepo(location, settings)
    const member = (): Member => this.#open().member
    this.blocks = sharedBlocks(settings.formats, member, () => this.#joined?.member)
    this.pins = sharedPins(member)
    this.tags = sharedTags(member)
  }

  get isOpen(): boolean {
    return this.#joined !== undefined
  }

  open(): Promise<void> {
    return this.#mutex.run(async () => {
      if (this.#joined !== undefined) return
      this.#joined = await this.#join()
      this.#loss = undefined
    })
  }

  close(): Promise<void> {
    return this.#mutex.run(async () => {
      const joined = this.#joined
      this.#joined = undefined
      if (joined !== undefined) await this.#leave(joined)
    })
  }

  store(name: StoreName): Datastore {
    return this.#open().stores[name]
  }

  hold(): Hold {
    return new SharedHold(this.#open().member.holds)
  }

  gc(options: GcOptions = {}): AsyncGenerator<Array<{ cid: CID }>> {
    return this.#loop('gc', options, options?.dryRun === true)
  }

  verify(options: VerifyOptions = {}): AsyncGenerator<Damage[]> {
    return this.#loop('verify', options, true)
  }

  dagStat(cids: readonly CidLike[], options?: AbortOptions): Promise<DagStat> {
    return this.#open().member.readers.during((repo) => repo.dagStat(cids, options))
  }

  async stat(options: AbortOptions): Promise<RepoStat> {
    // The owner may have reached the repo by another path.
    return { ...(await this.#open().member.caller.call('stat', [], options)), repoPath: this.#path }
  }

  opening(call: string): never {
    throw new NotSupportedError(`${call}() needs the repo to itself. Open the repo without shared for it.`)
  }

  /** A new owner begins the loop again. With `canRepeat`, it would then find the same blocks a second time. */
  async *#loop<Item extends { cid: CID; problem?: string }>(
    name: LoopName,
    options: GcOptions | VerifyOptions,
    canRepeat: boolean,
  ): AsyncGenerator<Item[]> {
    const { caller } = this.#open().member
    toOptions(options)
    checkOptions(`the options of ${name}`, { onProgress: options?.onProgress }, { onProgress: 'function' })
    const [id, own, seen] = [caller.nextId(), { ...options }, new ByteMap()]
    const isNew = ({ cid, problem }: Item): boolean => {
      // A block that could not be checked may have a fault too.
      const kind = problem === 'unchecked' ? 1 : 2
      const before = seen.get(cid.multihash.bytes) ?? 0
      seen.set(cid.multihash.bytes, before | kind)
      return (before & kind) === 0
    }
    try {
      for (;;) {
        const group = (await caller.call('next', [id, name], own)) as Item[] | undefined
        if (group === undefined) return
        yield canRepeat ? group.filter(isNew) : group
      }
    } finally {
      // An owner that does not hear of this ends the loop by itself.
      await Promise.allSettled([caller.call('endLoop', [id])])
    }
  }

  async #join(): Promise<Joined> {
    const member: Member = await sharedIfPossible(this.#path, (lock) =>
      Member.join(this.#path, this.#settings, lock, (cause) => this.#lose(member, cause)),
    )
    const stores = STORE_NAMES.map((name) => [name, new SharedStore(member, name, this.#path)] as const)
    for (const [, store] of stores) await store.open()
    return { member, stores: Object.fromEntries(stores) as Joined['stores'] }
  }

  #leave({ member, stores }: Joined, files?: readonly string[]): Promise<void> {
    const closings = Object.values(stores).map((store) => () => store.close())
    return runAll([...closings, () => member.leave(() => this.#notOpen(), files)])
  }

  #lose(member: Member, cause: unknown): void {
    const joined = this.#joined
    this.#loss = { cause }
    member.caller.fail(() => this.#notOpen())
    if (joined?.member !== member) return
    this.#joined = undefined
    void Promise.allSettled([this.#mutex.run(() => this.#leave(joined, []))])
  }

  #filesReader(): LocalRepo {
    return this.#joined?.member.readers.repo ?? this.#closed
  }

  /** A closed repo opens no store if it can be helped, so that one which does not open can be mended. */
  async #changeRoot<T>(work: (files: RootFiles) => Promise<T>): Promise<T> {
    const path = this.#path
    if (this.#joined !== undefined) return await changeRoot(path, this.#joined.stores.root, work)
    return await sharedIfPossible(path, async (lock) => {
      let result: T | undefined
      const change = async (): Promise<void> => {
        const owned = await lock.tryToOwn()
        if (owned === undefined) {
          const joined = await this.#join()
          const viaOwner = async (): Promise<T> => (result = await changeRoot(path, joined.stores.root, work))
          return await runAll([viaOwner, () => this.#leave(joined, [])])
        }
        const alone = async (): Promise<T> =>
          (result = await repoUnder(owned, path, this.#settings).rootAccess.write(work))
        // A change that a killed owner has left in doubt must not be repeated over this one.
        await runAll([() => lock.sockets.newEpoch(), alone, () => owned.close()])
      }
      await runAll([change, () => lock.release()])
      return result as T
    })
  }

  #handle(name: StoreName): Datastore {
    return new StoreHandle(
      () => this.#joined?.stores[name],
      () => this.#notOpen(),
    )
  }

  #open(): Joined {
    if (this.#joined === undefined) throw this.#notOpen()
    return this.#joined
  }

  #notOpen(): NotOpenError {
    if (this.#loss === undefined) return notOpen(this.#path)
    const { cause } = this.#loss
    const problem = diagnosisOf(cause).problem.replace(/\.$/, '')
    return new NotOpenError(`Shared repo ${this.#path} closed itself (${problem}). Open it again.`, { cause })
  }
}
