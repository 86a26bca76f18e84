// The stores of a repo that is given none: a database in IndexedDB for each path that it would have on disk.
import { NamespaceDatastore } from '@stowage/datastore-core'
import { quote } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import { type Datastore, InvalidParametersError, Key, OpenFailedError } from '@stowage/interface-datastore'
import { InvalidRepoVersionError, UnsupportedDatastoreError } from '../errors.js'
import { pathIn } from '../files/paths.js'
import type * as inNode from './own-stores.js'

export const HAS_FOLDERS: typeof inNode.HAS_FOLDERS = false

/** Those of browser-level have lower ones. */
const OWN_VERSION = 1000

export const hasOwnRoot: typeof inNode.hasOwnRoot = async (path) => {
  if (/\/(blocks|datastore|keys)$/.test(path))
    throw new InvalidParametersError(`${quote(path)} would name a part of another repo. Choose another name.`)
  const databases = await listDatabases(path)
  const names = databases.map(({ name }) => name)
  // Looked for before anything is opened, which would lock js-ipfs out. It may have left out the prefix.
  if (names.includes(`${path}/pins`) || names.includes(`level-js-${path}/pins`)) {
    throw new InvalidRepoVersionError(
      `${quote(path)} is the name of a js-ipfs repo, which cannot be migrated in a browser. Choose another name, ` +
        'and move the data as CAR files.',
    )
  }
  const root = databases.find(({ name }) => name === `level-js-${path}`)
  if ((root?.version ?? OWN_VERSION) < OWN_VERSION)
    throw new InvalidParametersError(
      `${quote(path)} is the name of another library's store. Choose another name.`,
    )
  return root !== undefined
}

export const ownRoot: typeof inNode.ownRoot = storeAt

export const hasStoreAt: typeof inNode.hasStoreAt = async (path) =>
  (await listDatabases(path)).some(({ name }) => name === `level-js-${path}`)

export const flatfsAt: typeof inNode.flatfsAt = ({ path }, { readOnly }) => storeAt(path, readOnly)

export const tryFlatfs: typeof inNode.tryFlatfs = async () => {}

export const levelDbAt: typeof inNode.levelDbAt = flatfsAt

export const openedOnUse: typeof inNode.openedOnUse = (store) => store

export const pebbleAt: typeof inNode.pebbleAt = ({ type }) => {
  throw new UnsupportedDatastoreError(`A browser cannot read a store of type ${quote(type)}.`)
}

export const badgerAt: typeof inNode.badgerAt = pebbleAt

export const packAt: typeof inNode.packAt = pebbleAt

export const isPackFile: typeof inNode.isPackFile = () => false

export const isLevelDbFile: typeof inNode.isLevelDbFile = () => false

/** A browser looks after IndexedDB itself. */
export const LEVELDB_DAMAGE: typeof inNode.LEVELDB_DAMAGE = undefined

export const PACK_DAMAGE: typeof inNode.PACK_DAMAGE = undefined

export const ownFiles: typeof inNode.ownFiles = async (repo, name, readOnly) =>
  storeAt(pathIn(repo, name), readOnly)

function storeAt(path: string, readOnly: boolean): Datastore {
  const store = new LevelDatastore(path)
  return readOnly ? new NamespaceDatastore(store, new Key('/'), { readOnly }) : store
}

async function listDatabases(path: string): Promise<IDBDatabaseInfo[]> {
  try {
    return await indexedDB.databases()
  } catch (cause) {
    throw new OpenFailedError(
      `Cannot reach repo ${path}: IndexedDB is missing or blocked here. Allow the site to store data, or pass storageBackends.`,
      { cause },
    )
  }
}
