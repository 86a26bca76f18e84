import { abortable, throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions, Key } from '@stowage/interface-datastore'
import type { OpenRepo } from '../lifecycle/open-repo.js'

export type Keeps = (multihash: Uint8Array) => boolean

/** Comes between a mark and its first delete. */
export async function readyToSweep(repo: OpenRepo, options: AbortOptions): Promise<void> {
  await abortable(repo.barrier.walksEnded(), options.signal)
  await repo.checkDatastore(options)
  await repo.generation.assertCurrent(options)
  // A power cut must not bring back a root whose blocks have gone.
  await repo.datastore.sync(options)
}

/** Deletes those of some blocks that are not kept at this very moment, and resolves to their keys. */
export async function sweep(
  repo: OpenRepo,
  keys: Key[],
  keeps: Keeps,
  { signal }: AbortOptions,
): Promise<Key[]> {
  throwIfAborted(signal)
  repo.assertOpen()
  const doomed = keys.filter((key) => !keeps(key.toBinary()))
  const batch = repo.blocks.batch()
  for (const key of doomed) batch.delete(key)
  if (doomed.length > 0) await repo.barrier.deleting(doomed, batch.commit())
  return doomed
}
