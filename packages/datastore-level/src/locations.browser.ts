import { NotSupportedError } from '@stowage/interface-datastore'
import type { Database } from './database.js'
import { IndexedDb } from './indexed-db/indexed-db.js'
import type * as inNode from './locations.js'
import { givenLocation } from './opener.js'

export const diskUsageAt: typeof inNode.diskUsageAt = async () => {
  throw new NotSupportedError('diskUsageAt needs a disk. In a browser, open the store and call diskUsage().')
}

export const checkFolder: typeof inNode.checkFolder = async () => {
  throw new NotSupportedError('Only a LevelDB on disk has checksums to verify.')
}

export const salvage: typeof inNode.salvage = async () => {
  throw new NotSupportedError('salvage is for a LevelDB on disk. A browser looks after IndexedDB itself.')
}

export const locationOf: typeof inNode.locationOf = (source) => {
  if (typeof source !== 'string') return givenLocation(source)
  return {
    label: `the IndexedDB store ${JSON.stringify(source)}`,
    abilities: { diskUsage: true },
    diskUsage: (connection) => connection.read((db) => (db as unknown as IndexedDb).size()),
    opener: () => ({ open: async () => (await IndexedDb.open(source)) as unknown as Database }),
  }
}
