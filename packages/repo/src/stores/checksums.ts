// LevelDB reads a damaged table without complaint, and then gives too few keys or wrong values. So its checksums are
// verified before anything is deleted or copied on its word.
import { foldersOf } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, supports } from '@stowage/interface-datastore'
import type { DataStores } from './backends.js'
import { folderKindOf } from './store-kinds.js'

/** Unlike `check()` of a wrapper, this does not reject for a stray file in a flatfs beside the LevelDB. */
export async function verifyChecksums(stores: Datastore[], options: AbortOptions): Promise<void> {
  for (const { path, format } of foldersOf(stores))
    await folderKindOf(format)?.damage?.verify?.(path, options)
}

/** Rejects if the datastore is damaged in a way that could hide a pin. */
export async function verifyDatastore(
  { datastore, isOwnDatastore }: Pick<DataStores, 'datastore' | 'isOwnDatastore'>,
  options: AbortOptions,
): Promise<void> {
  if (isOwnDatastore && supports(datastore, 'check')) await datastore.check(options)
  else await verifyChecksums([datastore], options)
}
