// The stores of a repo that is given none: those on disk that Kubo has.
import { readdir, readFile, rename, rmdir } from 'node:fs/promises'
import { join } from 'node:path'
import { abortable, explain, hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { checkFolder } from '@stowage/datastore-level/internal'
import { type SharedBuffers, sharedBuffers } from '@stowage/disk/internal'
import {
  type AbortOptions,
  type Datastore,
  OperationFailedError,
  supports,
} from '@stowage/interface-datastore'
import { exists, hasRepoFolder } from '../files/paths.js'
import { LOCK_NAMES } from '../lock/fs-lock.js'
import type { StoreSettings } from './backends.js'
import type { FolderLeaf } from './store-spec.js'
import { UnopenedLevel } from './unopened-level.js'
import { WhenPresent } from './when-present.js'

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
    reserved: [...LOCK_NAMES, 'blocks', 'datastore', ...Object.keys(FILE_STORES)],
    // Anything else may be a secret, as `config` and `swarm.key` are.
    fileMode: (key) => (PUBLIC_FILES.includes(key.toString()) ? 0o644 : 0o600),
  })
}

export async function ownLeaf(leaf: FolderLeaf, { readOnly, sync }: StoreSettings): Promise<Datastore> {
  const { path } = leaf
  if (leaf.type !== 'flatfs') return readOnly ? new UnopenedLevel(path) : new LevelDatastore(path, { sync })
  if (!readOnly) await tryFlatfs(path, leaf.shardFunc)
  return new FlatfsDatastore(path, { shard: leaf.shardFunc, readOnly, sync })
}

/** What a store's folder shows of lost entries. It has to be asked before the store is opened. */
export async function lossIn({ type, path }: FolderLeaf): Promise<'missing' | 'salvaged' | undefined> {
  if (!(await exists(join(path, type === 'flatfs' ? 'SHARDING' : 'CURRENT')))) return 'missing'
  if (type === 'flatfs') return undefined
  // A salvage and LevelDB's own repair leave this folder. Kubo repairs by itself, and tells of it only in the log.
  if (await exists(join(path, 'lost'))) return 'salvaged'
  return (await unlessMissing(readFile(join(path, 'LOG'))))?.includes('table@recovery')
    ? 'salvaged'
    : undefined
}

/** Keeps a repair that has been noted from being found again. Opening the store has begun a new log. */
export async function forgetRepair({ path }: FolderLeaf): Promise<void> {
  const lost = join(path, 'lost')
  const names = await unlessMissing(readdir(lost))
  if (names !== undefined) await (names.length === 0 ? rmdir(lost) : rename(lost, `${lost}-${Date.now()}`))
}

export async function checkLevelDb(path: string, { signal }: AbortOptions): Promise<void> {
  await abortable(checkFolder(path, signal), signal).catch((error) => {
    throw explain(error, OperationFailedError, `check the LevelDB at ${path}`)
  })
}

export async function ownFiles(
  repo: string,
  name: keyof typeof FILE_STORES,
  readOnly: boolean,
): Promise<Datastore> {
  const path = join(repo, name)
  const store = new FsDatastore(path, { ...FILE_STORES[name], readOnly })
  return readOnly && !(await exists(path)) ? new WhenPresent(store) : store
}

/** Finds a folder that disagrees with the spec by a trial that writes nothing, before any store opens. */
async function tryFlatfs(path: string, shard: string): Promise<void> {
  const trial = new FlatfsDatastore(path, { shard, readOnly: true })
  try {
    await trial.open()
    await trial.close()
  } catch (error) {
    // A store that does not exist yet is made when it is opened for writing.
    if (!hasCode((error as Error).cause, 'ENOENT')) throw error
  }
}
