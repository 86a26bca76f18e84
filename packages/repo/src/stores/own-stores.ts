// The stores of a repo that is given none: those on disk that Kubo has, and the packed store.
import { readdir, readFile, rename, rm, rmdir } from 'node:fs/promises'
import { join } from 'node:path'
import { abortable, explain, hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { checkFolder, isSalvageFolder } from '@stowage/datastore-level/internal'
import { PackDatastore } from '@stowage/datastore-pack'
import { isSalvageFolder as isPackSalvageFolder, SALVAGED } from '@stowage/datastore-pack/internal'
import { BadgerReader, LevelDbReader, PebbleReader } from '@stowage/datastore-readers'
import { type Datastore, OperationFailedError } from '@stowage/interface-datastore'
import { exists, hasRepoFolder } from '../files/paths.js'
import { LOCK_FILES } from '../lock/fs-lock.js'
import { OpenedOnUse } from './opened-on-use.js'
import type { Damage, FolderLeaf, StoreSettings } from './store-kinds.js'

export { isLevelDbFile } from '@stowage/datastore-level/internal'
export { isPackFile } from '@stowage/datastore-pack/internal'

/** What Go's LevelDB logs when it rebuilds a database, or drops a record for another reason than a torn end. */
const KUBO_REPAIR = /table@recovery|journal@drop .*"(checksum mismatch|invalid chunk type|orphan chunk)/
const PUBLIC_FILES = ['/version', '/api', '/gateway']
/** They are few and cannot be fetched again, so they are always flushed. */
const FILE_STORES = {
  keys: { fileMode: 0o600, folderMode: 0o700 },
  keystore: { flat: true, fileMode: 0o400, folderMode: 0o700 },
  damaged: { flat: true },
}

export const HAS_FOLDERS: boolean = true

export const hasOwnRoot: (path: string) => Promise<boolean> = hasRepoFolder

export function ownRoot(path: string, readOnly: boolean): Datastore {
  return new FsDatastore(path, {
    readOnly,
    flat: true,
    reserved: [...LOCK_FILES, 'blocks', 'datastore', ...Object.keys(FILE_STORES)],
    // Anything else may be a secret, as `config` and `swarm.key` are.
    fileMode: (key) => (PUBLIC_FILES.includes(key.toString()) ? 0o644 : 0o600),
  })
}

export const hasStoreAt = (path: string, marker: string): Promise<boolean> => exists(join(path, marker))

export function flatfsAt({ path, shardFunc }: FolderLeaf, settings: StoreSettings): Datastore {
  const { readOnly, sync, isTakeover } = settings
  return new FlatfsDatastore(path, { shard: shardFunc, readOnly, sync, lazyRecount: isTakeover })
}

export async function tryFlatfs(leaf: FolderLeaf): Promise<void> {
  const trial = flatfsAt(leaf, { readOnly: true, sync: true })
  try {
    await trial.open()
    await trial.close()
  } catch (error) {
    // A store that does not exist yet is made when it is opened for writing.
    if (!hasCode((error as Error).cause, 'ENOENT')) throw error
  }
}

export const levelDbAt = ({ path }: FolderLeaf, { readOnly, sync }: StoreSettings): Datastore =>
  readOnly ? new LevelDbReader(path) : new LevelDatastore(path, { sync })

/** For a read-only repo. `isPresent` may reject for a store that is missing. */
export function openedOnUse(store: Datastore, path: string, isPresent: () => Promise<boolean>): Datastore {
  const diskUsage = async (): Promise<number> => (await unlessMissing(LevelDatastore.diskUsageAt(path))) ?? 0
  return new OpenedOnUse(store, { label: `the store at ${path}`, isPresent, diskUsage })
}

export const packAt = ({ path }: FolderLeaf, { readOnly, sync }: StoreSettings): Datastore =>
  new PackDatastore(path, { readOnly, sync })

export const pebbleAt = ({ path }: FolderLeaf): Datastore => new PebbleReader(path)

export const badgerAt = ({ path }: FolderLeaf): Datastore => new BadgerReader(path)

export const LEVELDB_DAMAGE: Damage | undefined = {
  verify: (path, { signal }) =>
    abortable(checkFolder(path, signal), signal).catch((error) => {
      throw explain(error, OperationFailedError, `check the LevelDB at ${path}`)
    }),
  salvage: (path) => LevelDatastore.salvage(path),
  async wasSalvaged(path) {
    // A salvage and LevelDB's own repair leave this folder. Kubo repairs by itself, and tells of it only in the log.
    if (await exists(join(path, 'lost'))) return true
    return KUBO_REPAIR.test((await unlessMissing(readFile(join(path, 'LOG'), 'latin1'))) ?? '')
  },
  async forgetSalvage(path) {
    // Opening the store has begun a new log.
    const lost = join(path, 'lost')
    const names = await unlessMissing(readdir(lost))
    if (names !== undefined) await (names.length === 0 ? rmdir(lost) : rename(lost, `${lost}-${Date.now()}`))
  },
  isSalvageFolder,
}

export const PACK_DAMAGE: Damage | undefined = {
  salvage: (path) => PackDatastore.salvage(path),
  keepsPinsTrusted: true,
  wasSalvaged: (path) => exists(join(path, SALVAGED)),
  forgetSalvage: (path) => rm(join(path, SALVAGED), { force: true }),
  isSalvageFolder: isPackSalvageFolder,
}

export async function ownFiles(
  repo: string,
  name: keyof typeof FILE_STORES,
  readOnly: boolean,
): Promise<Datastore> {
  const path = join(repo, name)
  const store = new FsDatastore(path, { ...FILE_STORES[name], readOnly })
  if (!readOnly || (await exists(path))) return store
  // The repo's holder may make the folder later.
  return new OpenedOnUse(store, { label: `the file store at ${path}`, isPresent: () => exists(path) })
}
