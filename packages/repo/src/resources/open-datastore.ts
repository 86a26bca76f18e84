import type { Datastore } from '@stowage/interface-datastore'
import type { Doubt } from '../errors.js'
import { doubtAll, markDoubtful } from '../generation/generation-record.js'
import { noteGapAnywhere } from '../pins/gaps.js'
import { type Backends, isMissing } from '../stores/backends.js'
import { hasStoreAt } from '../stores/own-stores.js'
import { folderKindOf, type Leaf } from '../stores/store-kinds.js'

/** A store that has been salvaged, which no opening has noted yet. */
interface Salvage {
  mayHaveLostPins: boolean
  forget(): Promise<void>
}

async function findSalvages(backends: Backends, leaves: Map<string, Leaf>): Promise<Salvage[]> {
  const own = backends.storeFolders(leaves).map(({ path, type, role }) => ({ path, format: type, role }))
  const found: Salvage[] = []
  for (const { path, format, role } of [...own, ...(await backends.givenFolders())]) {
    const { damage, marker = '' } = folderKindOf(format) ?? {}
    if (damage === undefined || !(await hasStoreAt(path, marker)) || !(await damage.wasSalvaged(path)))
      continue
    found.push({
      mayHaveLostPins: role === 'datastore' || !damage.keepsPinsTrusted,
      forget: () => damage.forgetSalvage(path),
    })
  }
  return found
}

/** What the stores' folders tell of a loss that no opening has noted yet. It only reads. */
export async function findLoss(backends: Backends, leaves: Map<string, Leaf>): Promise<Doubt | undefined> {
  // A caller's store need not lie in the spec's folder. Missing blocks show when the roots are followed.
  for (const leaf of backends.hasGiven('datastore') ? [] : backends.storeFolders(leaves))
    if (leaf.role === 'datastore' && (await isMissing(leaf))) return 'missing'
  const salvages = await findSalvages(backends, leaves)
  return salvages.some(({ mayHaveLostPins }) => mayHaveLostPins) ? 'salvaged' : undefined
}

/**
 * Opens the datastore of an existing repo, and marks it as doubtful if it is new or a store has been repaired. The mark is
 * in the store, so the doubt ends when the right store comes back.
 */
export async function openDatastore(
  { backends, root, leaves }: { backends: Backends; root: Datastore; leaves: Map<string, Leaf> },
  open: () => Promise<Datastore>,
): Promise<void> {
  const salvages = await findSalvages(backends, leaves)
  for (const { forget } of salvages.filter(({ mayHaveLostPins }) => !mayHaveLostPins)) {
    // The pins are all there, but their DAGs may have lost blocks.
    await noteGapAnywhere(root)
    await forget()
  }
  const loss = await findLoss(backends, leaves)
  if (loss === undefined) return void (await open())

  const endDoubt = await doubtAll(root, loss)
  const datastore = await open().catch(async (error) => {
    if ((await findLoss(backends, leaves)) === loss) await endDoubt()
    throw error
  })
  await markDoubtful(datastore, loss)
  for (const { forget } of salvages) await forget()
  await endDoubt()
}
