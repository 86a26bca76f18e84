import type { Datastore } from '@stowage/interface-datastore'
import { doubtAll, markDoubtful } from '../gc/generation-record.js'
import type { Backends } from './backends.js'
import { forgetRepair, lossIn } from './own-stores.js'
import type { Leaf } from './store-spec.js'

/**
 * Opens the datastore of an existing repo, and marks it as doubtful if it is new or has been repaired. The mark is
 * in the store, so the doubt ends when the right store comes back.
 */
export async function openDatastore(
  { backends, root, leaves }: { backends: Backends; root: Datastore; leaves: Map<string, Leaf> },
  open: () => Promise<Datastore>,
): Promise<void> {
  const folders = backends.datastoreFolders(leaves)
  const findLoss = async () =>
    (await Promise.all(folders.map(lossIn))).find(
      // A caller's store may lie in the spec's folder, but need not.
      (loss) => loss === 'salvaged' || (loss === 'missing' && !backends.hasGiven('datastore')),
    )
  const loss = await findLoss()
  if (loss === undefined) return void (await open())

  const endDoubt = await doubtAll(root, loss)
  const datastore = await open().catch(async (error) => {
    if ((await findLoss()) === loss) await endDoubt()
    throw error
  })
  await markDoubtful(datastore, loss)
  await Promise.all(folders.map(forgetRepair))
  await endDoubt()
}
