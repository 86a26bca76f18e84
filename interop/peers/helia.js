import { join } from 'node:path'
import * as dagCbor from '@ipld/dag-cbor'
import { FsBlockstore } from 'blockstore-fs'
import { LevelDatastore } from 'datastore-level'
import { createHeliaLight } from 'helia'

export { CID } from 'multiformats/cid'

/** A Helia node with no network, on `blockstore-fs` and `datastore-level` in a folder. */
export async function openHelia(folder) {
  const blockstore = new FsBlockstore(join(folder, 'blocks'))
  const datastore = new LevelDatastore(join(folder, 'datastore'))
  await Promise.all([blockstore.open(), datastore.open()])
  const helia = createHeliaLight({ blockstore, datastore, codecs: [dagCbor] })
  await helia.start()
  const close = async () => {
    await helia.stop()
    await Promise.all([blockstore.close(), datastore.close()])
  }
  return { helia, blockstore, close }
}
