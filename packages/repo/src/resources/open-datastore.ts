import type { Datastore } from '@stowage/interface-datastore'
import type { Doubt } from '../errors.js'
import { doubtAll, markDoubtful } from '../generation/generation-record.js'
import type { Backends } from '../stores/backends.js'
import { hasStoreAt } from '../stores/own-stores.js'
import { folderKindOf, kindOf, type Leaf } from '../stores/store-kinds.js'

/**
 * Opens the datastore of an existing repo, and marks it as doubtful if it is new or a store has been repaired. The mark is
 * in the store, so the doubt ends when the right store comes back.
 */
export async function openDatastore(
  { backends, root, leaves }: { backends: Backends; root: Datastore; leaves: Map<string, Leaf> },
  open: () => Promise<Datastore>,
): Promise<void> {
  const own = backends.storeFolders(leaves)
  const folders = [
    ...own.map(({ path, type }) => ({ path, format: type })),
    ...(await backends.givenFolders()),
  ]
  // A caller's store need not lie in the spec's folder. Missing blocks show when the roots are followed.
  const needed = backends.hasGiven('datastore') ? [] : own.filter(({ role }) => role === 'datastore')
  const findLoss = async (): Promise<Doubt | undefined> => {
    for (const leaf of needed) if (!(await hasStoreAt(leaf.path, kindOf(leaf).marker))) return 'missing'
    for (const { path, format } of folders) {
      const kind = folderKindOf(format)
      if (kind?.damage === undefined || !(await hasStoreAt(path, kind.marker))) continue
      if (await kind.damage.wasSalvaged(path)) return 'salvaged'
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
  for (const { path, format } of folders) await folderKindOf(format)?.damage?.forgetSalvage(path)
  await endDoubt()
}
