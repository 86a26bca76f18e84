// Type-checked against Helia's own declarations, and never run.
import { MemoryDatastore, MountDatastore } from '@stowage/datastore-core'
import { fromBlockstore, fromDatastore, heliaStores, toBlockstore, toDatastore } from '@stowage/helia'
import { Key } from '@stowage/interface-datastore'
import { Repo } from '@stowage/repo'
import { FsBlockstore } from 'blockstore-fs'
import { LevelDatastore } from 'datastore-level'
import { createHelia } from 'helia'
import { createLibp2p } from 'libp2p'

const datastore = fromDatastore(new LevelDatastore('datastore'))
const repo = new Repo('repo', {
  storageBackends: { datastore, blocks: fromBlockstore(new FsBlockstore('blocks')) },
})

export const uses = [
  () => createHelia(heliaStores(repo)),
  () => createHelia({ blockstore: toBlockstore(repo.blocks), datastore: toDatastore(repo.datastore) }),
  () => createLibp2p({ datastore: toDatastore(new MemoryDatastore()) }),
  () => new MountDatastore([{ prefix: new Key('/'), datastore }]),
  // @ts-expect-error The check has to be able to fail: a store that is not adapted does not fit.
  () => createHelia({ datastore: repo.datastore }),
]
