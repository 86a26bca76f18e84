import { cidOf, heliaBlockIn } from '@stowage/dag/internal'
import { kindOf, toKey } from '@stowage/datastore-core/internal'
import { InvalidParametersError, Key } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import type { Blockstore } from 'interface-blockstore'
import type { Datastore } from 'interface-datastore'
import { signalOf } from './conversions.js'
import { toBlockstore } from './to-blockstore.js'
import { toDatastore } from './to-datastore.js'

/** A repo's stores, as `createHelia` takes them. The repo has to be open while the node runs. */
export function heliaStores(repo: Repo): { blockstore: Blockstore; datastore: Datastore } {
  if (typeof repo?.hold !== 'function')
    throw new InvalidParametersError(`heliaStores takes a Repo, not ${kindOf(repo)}.`)
  const datastore = toDatastore(repo.datastore)

  // Helia reads a block and then notes it as pinned. A GC between the two must not leave a note without its block.
  const put: Datastore['put'] = async (key, value, options) => {
    const multihash = heliaBlockIn(toKey(key))
    const cid = multihash && cidOf(Key.fromBinary(multihash))
    if (cid === undefined) return await datastore.put(key, value, options)
    const hold = repo.hold()
    try {
      await hold.add(cid)
      await repo.blocks.getSize(cid, signalOf(options))
      // Without the signal, which would end the hold while the write may still be under way.
      return await datastore.put(key, value)
    } finally {
      hold.release()
    }
  }
  return { blockstore: toBlockstore(repo.blocks), datastore: { ...datastore, put } }
}
