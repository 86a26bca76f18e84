import { MountDatastore, NamespaceDatastore } from '@stowage/datastore-core'
import { checkStore, foldersOf, quote, withAdvice } from '@stowage/datastore-core/internal'
import { type Datastore, InvalidParametersError, Key, type StorageFolder } from '@stowage/interface-datastore'
import { InvalidRepoVersionError, UnknownRootsError, UnsupportedDatastoreError } from '../errors.js'
import { exists, pathFrom, pathIn } from '../files/paths.js'
import { HAS_FOLDERS, hasOwnRoot, hasStoreAt, openedOnUse, ownFiles, ownRoot } from './own-stores.js'
import {
  emptyStore,
  type FolderLeaf,
  isReadOnlyKind,
  kindOf,
  type Leaf,
  type Part,
  STORE_KINDS,
  type StoreSettings,
  typeOf,
  unwritable,
} from './store-kinds.js'

export type { StoreSettings }

const ROLES = ['root', 'blocks', 'keys', 'datastore'] as const
type Role = (typeof ROLES)[number]

/** A store, or a function that is called once with the path that the default store would have. */
export type StorageBackend =
  Datastore | ((path: string, settings: StoreSettings) => Datastore | Promise<Datastore>)
export type StorageBackends = Partial<Record<Role, StorageBackend | undefined>>

/** A repo's stores other than the root, not yet open. */
export interface DataStores {
  blocks: Datastore
  /** Whether the blocks are a part of `datastore`. */
  blocksInDatastore: boolean
  datastore: Datastore
  /** Whether `datastore` was made from the spec, and not given. */
  isOwnDatastore: boolean
  keys: Datastore
  keystore: Datastore
}

const ROOT = new Key('/')

export const isMissing = async (leaf: FolderLeaf): Promise<boolean> =>
  !(await hasStoreAt(leaf.path, kindOf(leaf).marker))

/** Makes a repo's stores: the caller's where given, and otherwise its own. */
export class Backends {
  readonly #path: string
  readonly #given: StorageBackends
  readonly #settings: StoreSettings
  readonly #made = new Map<Role, Datastore>()

  constructor(path: string, given: StorageBackends, settings: StoreSettings) {
    for (const [role, backend] of Object.entries(given)) {
      if (!ROLES.includes(role as Role)) {
        throw new InvalidParametersError(
          `storageBackends has no ${quote(role)}. It takes ${ROLES.join(', ')}.`,
        )
      }
      // A class is a function too, but not one that can be called.
      const isFactory = typeof backend === 'function' && !backend.prototype?.queryKeys
      if (backend !== undefined && !isFactory) this.#adopt(role as Role, backend as Datastore)
    }
    this.#path = path
    this.#given = { ...given }
    this.#settings = settings
  }

  /** Whether the repo is a folder with its config in it. */
  get rootIsFolder(): boolean {
    return HAS_FOLDERS && this.#given.root === undefined
  }

  /** Whether the caller has given a store for a role, or for any. */
  hasGiven(role?: Role): boolean {
    return (role === undefined ? ROLES : [role]).some((role) => this.#given[role] !== undefined)
  }

  isGiven(role: Role, store: unknown): boolean {
    return store !== undefined && this.#made.get(role) === store
  }

  /** The same stores, for another opening beside this one, which only reads. */
  forReading(): Backends {
    const given = { ...this.#given, ...Object.fromEntries(this.#made) }
    return new Backends(this.#path, given, { ...this.#settings, readOnly: true })
  }

  /** For a role whose data has moved. Without a store, the spec says where it is. */
  replace(role: Role, store: Datastore | undefined): void {
    this.#given[role] = store
    this.#made.delete(role)
    if (store !== undefined) this.#adopt(role, store)
  }

  async root(readOnly: boolean): Promise<Datastore> {
    const given = await this.#callers('root')
    // Through a wrapper, so that it stays open while other roles that lie in the same store close.
    if (given !== undefined) return new NamespaceDatastore(given, ROOT)
    const lacksRoot = await this.lacksRoot()
    return lacksRoot && readOnly ? emptyStore() : ownRoot(this.#path, readOnly)
  }

  /** Whether the root is the repo's own, and has not been made. */
  async lacksRoot(): Promise<boolean> {
    return this.#given.root === undefined && !(await hasOwnRoot(this.#path))
  }

  async data(leaves: Map<string, Leaf>, root: Datastore): Promise<DataStores> {
    const { readOnly } = this.#settings
    const others = [...leaves].filter(([mountpoint]) => mountpoint !== '/blocks')
    const datastore = (await this.#callers('datastore')) ?? (await this.#mounted(others))
    const blocksLeaf = leaves.get('/blocks')
    const ownBlocks =
      (await this.#callers('blocks')) ?? (blocksLeaf && (await this.#leaf(blocksLeaf, 'blocks')))
    return {
      blocks: ownBlocks ?? new NamespaceDatastore(datastore, new Key('/blocks')),
      blocksInDatastore: ownBlocks === undefined,
      datastore,
      isOwnDatastore: !this.hasGiven('datastore'),
      keys: (await this.#callers('keys')) ?? (await ownFiles(this.#path, 'keys', readOnly)),
      keystore: this.rootIsFolder
        ? await ownFiles(this.#path, 'keystore', readOnly)
        : new NamespaceDatastore(root, new Key('/keystore')),
    }
  }

  /** The stores that the spec puts in folders, with whole paths. */
  storeFolders(leaves: Map<string, Leaf>): Array<FolderLeaf & { role: Part }> {
    return [...leaves].flatMap(([mountpoint, leaf]) => {
      if (!('path' in leaf)) return []
      return {
        ...leaf,
        path: pathFrom(this.#path, leaf.path),
        role: mountpoint === '/blocks' ? 'blocks' : 'datastore',
      }
    })
  }

  /** The first of a spec's stores that is in use, and that only Kubo can write to. */
  readOnlyStore(leaves: Map<string, Leaf>): FolderLeaf | undefined {
    return this.storeFolders(leaves).find((leaf) => isReadOnlyKind(leaf) && !this.hasGiven(leaf.role))
  }

  refuseReadOnlyStores(leaves: Map<string, Leaf>): void {
    const leaf = this.readOnlyStore(leaves)
    if (leaf !== undefined) throw unwritable(leaf.type, this.#path)
  }

  /** The folders of the stores that are given for the blocks and the datastore. */
  async givenFolders(): Promise<Array<StorageFolder & { role: Part }>> {
    const folders = []
    for (const role of ['blocks', 'datastore'] as const) {
      const store = await this.#callers(role)
      for (const folder of foldersOf(store === undefined ? [] : [store])) folders.push({ ...folder, role })
    }
    return folders
  }

  /** With `readOnly`, no folder is made. */
  async damaged(root: Datastore, readOnly = false): Promise<Datastore> {
    return this.rootIsFolder
      ? await ownFiles(this.#path, 'damaged', readOnly)
      : new NamespaceDatastore(root, new Key('/damaged'))
  }

  /** The folders that `data` may make. */
  foldersOf(leaves: Map<string, Leaf>): string[] {
    const own = ['keys', 'keystore'].map((name) => pathFrom(this.#path, name))
    return [...this.storeFolders(leaves).map(({ path }) => path), ...own]
  }

  /** js-ipfs numbers its versions apart from Kubo, so only the layout tells its repos from Kubo's. */
  async isJsIpfs(): Promise<boolean> {
    if (!this.rootIsFolder) return false
    const has = (path: string): Promise<boolean> => exists(pathIn(this.#path, path))
    return (
      (await has('pins/CURRENT')) || ((await has('blocks/SHARDING.data')) && !(await has('blocks/SHARDING')))
    )
  }

  async refuseJsIpfs(): Promise<void> {
    if (!(await this.isJsIpfs())) return
    throw withAdvice(
      new InvalidRepoVersionError(
        `${this.#path} is a js-ipfs repo, which keeps its pins where Kubo and Stowage do not look.`,
      ),
      { kind: 'migrate', text: 'Call migrate() to convert it in place, with its pins, MFS root and keys.' },
    )
  }

  async #mounted(leaves: Array<[string, Leaf]>): Promise<Datastore> {
    const mounts = []
    for (const [mountpoint, leaf] of leaves)
      mounts.push({ prefix: new Key(mountpoint), datastore: await this.#leaf(leaf, 'datastore') })
    const [only] = mounts
    return mounts.length === 1 && only?.prefix.equals(ROOT) ? only.datastore : new MountDatastore(mounts)
  }

  async #leaf(leaf: Leaf, role: Role): Promise<Datastore> {
    if ('path' in leaf) {
      const located = { ...leaf, path: pathFrom(this.#path, leaf.path) }
      const kind = kindOf(located)
      // Before any store opens, and so before any has changed the repo.
      if (!this.#settings.readOnly) await kind.trial?.(located)
      const store = kind.make(located, this.#settings)
      if (!this.#settings.readOnly || !kind.hasReader) return store
      return openedOnUse(store, located.path, async () => {
        if (role === 'datastore' && (await isMissing(located)))
          throw new UnknownRootsError(this.#path, 'missing')
        return true
      })
    }
    const storage = STORE_KINDS.get(typeOf(leaf))?.storage
    if (typeof storage === 'object' && !('marker' in storage)) return storage.make(this.#settings)
    throw withAdvice(
      new UnsupportedDatastoreError(
        `Repo ${this.#path} has moved its ${role} to a store of the application's.`,
      ),
      { kind: 'giveStore', text: `Pass that as storageBackends.${role}.` },
    )
  }

  async #callers(role: Role): Promise<Datastore | undefined> {
    const backend = this.#given[role]
    if (typeof backend === 'function' && !this.#made.has(role)) {
      this.#adopt(
        role,
        await backend(role === 'root' ? this.#path : pathIn(this.#path, role), { ...this.#settings }),
      )
    }
    const store = this.#made.get(role)
    return store && this.#settings.readOnly ? new NamespaceDatastore(store, ROOT, { readOnly: true }) : store
  }

  #adopt(role: Role, store: Datastore): void {
    checkStore(store, `storageBackends.${role}`)
    if ([...this.#made.values()].includes(store)) {
      throw new InvalidParametersError(
        `storageBackends.${role} is a store that already has another role. Give each role a NamespaceDatastore of it.`,
      )
    }
    this.#made.set(role, store)
  }
}
