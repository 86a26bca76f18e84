import { type Datastore, Key, type KeyQuery } from '@stowage/interface-datastore'
import { HELIA_MFS_ROOT, HELIA_PINS } from './helia-format.js'
import { INDEXES } from './pin-format.js'
import { TAGS } from './tag-format.js'

export const MFS_ROOT = new Key('/local/filesroot')
export const MFS_ROOTS = [MFS_ROOT, HELIA_MFS_ROOT]

/** Whether a datastore has any pin, tag or MFS root. */
export async function hasRoots(datastore: Datastore): Promise<boolean> {
  for (const key of MFS_ROOTS) if (await datastore.has(key)) return true
  for (const under of [INDEXES.recursive, INDEXES.direct, HELIA_PINS, TAGS])
    if (await hasKeys(datastore, { under })) return true
  return false
}

export async function hasKeys(store: Datastore, query: KeyQuery = {}): Promise<boolean> {
  for await (const _ of store.queryKeys({ ...query, limit: 1 })) return true
  return false
}
