import type { ByteMap } from '@stowage/dag/internal'
import { abortable, mapSource, pagesOf, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { Evidence, KeptBlocks, Question } from './kept-blocks.js'

/** What removing blocks takes. */
export interface Retention extends Evidence {
  readonly kept: KeptBlocks
}

export type Keeps = (multihash: Uint8Array) => boolean

/** Comes between a mark and its first delete. */
export async function readyToSweep(repo: Retention, options: AbortOptions): Promise<void> {
  await abortable(repo.barrier.walksEnded(), options.signal)
  // The datastore may have been emptied while the roots were read.
  await repo.generation.assertCurrent(options)
  // A power cut must not bring back a root whose blocks have gone.
  await repo.datastore.sync(options)
}

/** Deletes those of some blocks that are not kept at this very moment, and resolves to their keys. */
export async function sweep(
  repo: Retention,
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

/** Removes those of some blocks that nothing keeps, and yields their keys in pages. Pins answer from their reaches. */
export async function* sweepAmong(
  repo: Retention,
  candidates: () => ByteMap | Promise<ByteMap>,
  { ignores, signal }: Pick<Question, 'ignores' | 'signal'>,
): AsyncGenerator<Key[]> {
  const { spared, end } = repo.barrier.watch()
  try {
    const among = await candidates()
    const kept = await repo.kept.find({ among, ignores, signal })
    const keeps: Keeps = (multihash) => kept.has(multihash) || spared.has(multihash)
    await readyToSweep(repo, { signal })
    for await (const keys of pagesOf(mapSource(among.keys(), Key.fromBinary)))
      yield await sweep(repo, keys, keeps, { signal })
  } finally {
    end()
  }
}
