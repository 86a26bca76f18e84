import { hasCode } from '@stowage/datastore-core/internal'
import { ConflictError, type Key, type KeyLike } from '@stowage/interface-datastore'
import { type FileStore, RootFiles } from '../files/root-files.js'
import type { SharedStore } from './shared-store.js'

/** Runs work that reads a file of the root and writes it back, again if another process has changed that file meanwhile. */
export async function changeRoot<T>(
  path: string,
  root: SharedStore,
  work: (files: RootFiles) => Promise<T>,
): Promise<T> {
  for (;;) {
    try {
      return await work(new RootFiles(path, checkingReads(root)))
    } catch (error) {
      if (!hasCode(error, 'ERR_CONFLICT')) throw error
    }
  }
}

function checkingReads(root: SharedStore): FileStore {
  const read = new Map<string, Uint8Array>()
  return {
    has: (key) => root.has(key),
    delete: (key) => root.delete(key),
    sync: () => root.sync(),
    async get(key: KeyLike) {
      const value = await root.get(key)
      read.set(String(key), value)
      return value
    },
    async put(key: KeyLike, value: Uint8Array) {
      const expected = read.get(String(key))
      if (expected === undefined) return await root.put(key, value)
      if (await root.compareAndSwap(key, expected, value)) return key as Key
      throw new ConflictError(`${key} has changed.`)
    },
  }
}
