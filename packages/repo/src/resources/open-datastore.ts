import type { Datastore } from '@stowage/interface-datastore'
import type { Doubt } from '../errors.js'
import { doubtAll, markDoubtful } from '../generation/generation-record.js'
import type { Backends } from '../stores/backends.js'
import { forgetRepair, lossIn } from '../stores/own-stores.js'
import type { Leaf } from '../stores/store-spec.js'

/**
 * Opens the datastore of an existing repo, and marks it as doubtful if it is new or a store has been repaired. The mark is
 * in the store, so the doubt ends when the right store comes back.
 */
export async function openDatastore(
  { backends, root, leaves }: { backends: Backends; root: Datastore; leaves: Map<string, Leaf> },
  open: () => Promise<Datastore>,
): Promise<void> {
  const given = (await backends.givenFolders()).filter(({ format }) => format === 'levelds')
  const folders = [
    ...backends.storeFolders(leaves),
    ...given.map(({ path }) => ({ type: 'levelds', path, role: undefined }) as const),
  ]
  const findLoss = async (): Promise<Doubt | undefined> => {
    for (const folder of folders) {
      const loss = await lossIn(folder)
      // A caller's store need not lie in the spec's folder. Missing blocks show when the roots are followed.
      const counts = loss !== 'missing' || (folder.role === 'datastore' && !backends.hasGiven('datastore'))
      if (loss !== undefined && counts) return loss
    }
    return undefined
  }
  const loss = await findLoss()
  if (loss === undefined) return void (await open())

  const endDoubt = await doubtAll(root, loss)
  const datastore = await open().catch(async (error) => {
    if ((await findLoss()) === loss) await endDoubt()
    throw error
  })
  await markDoubtful(datastore, loss)
  for (const folder of folders) await forgetRepair(folder)
  await endDoubt()
}
