import type { Datastore, StorageFolder } from '@stowage/interface-datastore'
import type { Doubt } from '../errors.js'
import { doubtAll, markDoubtful } from '../generation/generation-record.js'
import { type Backends, isMissing } from '../stores/backends.js'
import { hasStoreAt } from '../stores/own-stores.js'
import { folderKindOf, type Leaf } from '../stores/store-kinds.js'

async function allFolders(backends: Backends, leaves: Map<string, Leaf>): Promise<StorageFolder[]> {
  const own = backends.storeFolders(leaves).map(({ path, type }) => ({ path, format: type }))
  return [...own, ...(await backends.givenFolders())]
}

/** What the stores' folders tell of a loss that no opening has noted yet. It only reads. */
export async function findLoss(backends: Backends, leaves: Map<string, Leaf>): Promise<Doubt | undefined> {
  // A caller's store need not lie in the spec's folder. Missing blocks show when the roots are followed.
  for (const leaf of backends.hasGiven('datastore') ? [] : backends.storeFolders(leaves))
    if (leaf.role === 'datastore' && (await isMissing(leaf))) return 'missing'
  for (const { path, format } of await allFolders(backends, leaves)) {
    const kind = folderKindOf(format)
    if (kind?.damage === undefined || !(await hasStoreAt(path, kind.marker))) continue
    if (await kind.damage.wasSalvaged(path)) return 'salvaged'
  }
  return undefined
}

/**
 * Opens the datastore of an existing repo, and marks it as doubtful if it is new or a store has been repaired. The mark is
 * in the store, so the doubt ends when the right store comes back.
 */
export async function openDatastore(
  { backends, root, leaves }: { backends: Backends; root: Datastore; leaves: Map<string, Leaf> },
  open: () => Promise<Datastore>,
): Promise<void> {
  const loss = await findLoss(backends, leaves)
  if (loss === undefined) return void (await open())

  const endDoubt = await doubtAll(root, loss)
  const datastore = await open().catch(async (error) => {
    if ((await findLoss(backends, leaves)) === loss) await endDoubt()
    throw error
  })
  await markDoubtful(datastore, loss)
  for (const { path, format } of await allFolders(backends, leaves))
    await folderKindOf(format)?.damage?.forgetSalvage(path)
  await endDoubt()
}
