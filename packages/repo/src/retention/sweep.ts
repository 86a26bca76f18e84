import { BrokenDagError } from '@stowage/dag'
import { ByteMap, isInline, rootAt, Visits, type WalkItem } from '@stowage/dag/internal'
import { abortable, mapSource, pagesOf, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { Watch } from './gc-barrier.js'
import type { Evidence, KeptBlocks, Question } from './kept-blocks.js'

/** What removing blocks takes. */
export interface Retention extends Evidence {
  readonly kept: KeptBlocks
}

export type Keeps = (multihash: Uint8Array) => boolean

/** Adds the blocks of the DAGs that are held to `spared`. It follows the reading of the roots, whose `visits` it can use. */
export async function spareHeldDags(
  repo: Retention,
  { spared, dags }: Watch,
  { signal }: AbortOptions,
  visits = new Visits(),
): Promise<void> {
  await repo.barrier.holdsKnown({ signal })
  const roots = dags.splice(0).map((cid) => rootAt(cid))
  for await (const steps of repo.dag.walk([roots], { signal, visits, checksLeaves: false })) {
    for (const step of steps) {
      spared.set(step.cid.multihash.bytes)
      // The other faults belong to a pin that is about to fail, or to blocks that were never stored.
      if (step.fault?.problem === 'damaged' || step.fault?.problem === 'unreadable')
        throw new BrokenDagError(
          `No block was removed from repo ${repo.path}, because of the held DAG ${step.root}`,
          step,
          'Put that block again.',
        )
    }
  }
}

/** Comes between a mark and its first delete. */
export async function readyToSweep(
  repo: Retention,
  watch: Watch,
  options: AbortOptions,
  visits?: Visits,
): Promise<void> {
  await repo.barrier.walking('mark', spareHeldDags(repo, watch, options, visits))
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

/** Removes those of some blocks that nothing keeps, and yields their keys in pages. Pins answer from their link lists. */
export async function* sweepAmong(
  repo: Retention,
  candidates: () => ByteMap | Promise<ByteMap>,
  { ignores, signal }: Pick<Question, 'ignores' | 'signal'>,
): AsyncGenerator<Key[]> {
  const watch = repo.barrier.watch()
  const { spared, end } = watch
  try {
    const among = await candidates()
    const kept = await repo.kept.find({ among, ignores, signal })
    const keeps: Keeps = (multihash) => kept.has(multihash) || spared.has(multihash)
    await readyToSweep(repo, watch, { signal })
    for await (const keys of pagesOf(mapSource(among.keys(), Key.fromBinary)))
      yield await sweep(repo, keys, keeps, { signal })
  } finally {
    end()
  }
}

/** Removes the blocks of some DAGs that nothing keeps, and resolves to their number. */
export async function freeDags(repo: Retention, roots: WalkItem[], options: AbortOptions): Promise<number> {
  const storedBlocks = async (): Promise<ByteMap> => {
    const blocks = new ByteMap()
    for await (const steps of repo.dag.walk([roots], options))
      for (const { cid, fault } of steps)
        if (!isInline(cid) && fault?.problem !== 'missing') blocks.set(cid.multihash.bytes)
    return blocks
  }
  let freed = 0
  for await (const keys of sweepAmong(repo, storedBlocks, options)) freed += keys.length
  return freed
}
