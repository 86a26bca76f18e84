import { join } from 'node:path'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { Key } from '@stowage/interface-datastore'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { CONTENTS } from './contents.js'
import { interrupt } from './failing-disk.js'

export const LOST_KEY = new Key('/LOST')

/** Writes the notes by which a later opening learns of a loss. */
export async function writeLosses(folder) {
  const gapped = new Repo(join(folder, 'gapped-repo'))
  await gapped.init(CONTENTS.config)
  await gapped.open()
  const fs = unixfs(gapped)
  await fs.add('keptgone', { cidVersion: 1, chunker: 'size-4' })
  const { cid } = await fs.add('gone', { cidVersion: 1, pin: false })
  await gapped.blocks.delete(cid, { force: true })
  await gapped.close()

  // A repo that is made over blocks without their pins.
  const blocks = new FlatfsDatastore(join(folder, 'doubted-repo/blocks'))
  const doubted = new Repo(join(folder, 'doubted-repo'))
  await blocks.open()
  await blocks.put(Key.fromBinary(cid.multihash.bytes), Buffer.from('gone'))
  await blocks.close()
  await doubted.init(CONTENTS.config)

  const store = new FlatfsDatastore(join(folder, 'lost-write'), { sync: false })
  await store.open()
  await store.put(LOST_KEY, CONTENTS.key)
  await interrupt(
    ({ op, path }) => op === 'flushFile' && path.endsWith('LOST.data'),
    () => store.sync(),
  )
  // This rejects for the same lost write.
  await Promise.allSettled([store.close()])
}
