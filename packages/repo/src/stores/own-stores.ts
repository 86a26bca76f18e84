// The stores of a repo that is given none: those on disk that Kubo has.
import { join } from 'node:path'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { type SharedBuffers, sharedBuffers } from '@stowage/datastore-flatfs/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import type { Datastore } from '@stowage/interface-datastore'
import { hasCode } from '../errors.js'
import { LOCK_NAMES } from '../lock/fs-lock.js'
import { exists, hasRepoFolder } from '../paths.js'
import type { StoreSettings } from './backends.js'
import type { Leaf } from './store-spec.js'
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

export const isFlatfs = (store: Datastore): store is FlatfsDatastore => store instanceof FlatfsDatastore

/** Other stores may refuse shared memory, and would gain nothing by it. */
export const sharedBuffersFor = (store: Datastore): SharedBuffers | undefined =>
  isFlatfs(store) ? sharedBuffers : undefined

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

export async function ownLeaf(
  leaf: Extract<Leaf, { path: string }>,
  { readOnly, sync }: StoreSettings,
): Promise<Datastore> {
  const { path } = leaf
  if (leaf.type !== 'flatfs') return readOnly ? new UnopenedLevel(path) : new LevelDatastore(path, { sync })
  if (!readOnly) await tryFlatfs(path, leaf.shardFunc)
  return new FlatfsDatastore(path, { shard: leaf.shardFunc, readOnly, sync })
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
