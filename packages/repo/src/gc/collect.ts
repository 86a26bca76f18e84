import { ByteMap, cidOf, Visits } from '@stowage/dag/internal'
import { checkCall, overlap, pagesOf } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key, supports } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ifThereIsRoom } from '../errors.js'
import { REACHES } from '../pins/pin-format.js'
import { checkBytes } from '../quota/quota.js'
import { type Keeps, readyToSweep, spareHeldDags, sweep } from '../retention/sweep.js'
import type { DataStores } from '../stores/backends.js'
import { removeLeftovers, type Tagging } from '../tags/change-tags.js'
import { tagAllHeliaRoots } from '../tags/helia-tags.js'
import { oldestFirst } from './oldest-first.js'

/** One is deleted while the other is flushed. A write waits for both, so there are no more. */
const GROUPS_AT_ONCE = 2

export interface GcProgress {
  /** `'mark'` finds what to keep, and `'sweep'` removes the rest. */
  phase: 'mark' | 'sweep'
  /** Blocks that the roots lead to. */
  marked: number
  /** Stored blocks that the sweep has looked at. */
  examined: number
  removed: number
}

export interface GcOptions extends AbortOptions {
  /** Yields what would be removed, and removes no block. */
  dryRun?: boolean | undefined
  /** Removes only until `repoSize` is at most this many bytes, the oldest blocks first. */
  targetSize?: number | undefined
  onProgress?: { method(progress: GcProgress): void }['method'] | undefined
}

export interface Collectable extends Tagging {
  readonly stores: DataStores
  size(options: AbortOptions): Promise<number>
}

/** Removes the blocks that nothing keeps as it is iterated, and yields them in groups. */
export async function* collect(
  repo: Collectable,
  given: GcOptions = {},
): AsyncGenerator<Array<{ cid: CID }>> {
  const options = checkCall('gc', given, {
    dryRun: 'boolean',
    targetSize: 'number',
    onProgress: 'function',
  })
  const { dryRun = false, targetSize, onProgress } = given
  checkBytes('targetSize', targetSize)
  if (!dryRun) repo.assertWritable()

  const progress: GcProgress = { phase: 'mark', marked: 0, examined: 0, removed: 0 }
  const report = (change: Partial<GcProgress>): void => {
    Object.assign(progress, change)
    onProgress?.({ ...progress })
  }
  const watch = repo.barrier.watch()
  const { spared, end } = watch
  try {
    const dropGaps = repo.gaps.beforeCheck()
    await repo.checkDatastore(options, true)
    await repo.generation.assertCurrent(options)
    for (const tidy of repo.readOnly ? [] : [removeLeftovers, tagAllHeliaRoots])
      await ifThereIsRoom(tidy(repo, options))
    const visits = new Visits()
    const marks = await repo.kept.find({ ...options, visits, onMarked: (marked) => report({ marked }) })
    const keeps: Keeps = (multihash) => marks.has(multihash) || spared.has(multihash)
    report({ phase: 'sweep', marked: marks.size })
    await (dryRun ? spareHeldDags : readyToSweep)(repo, watch, options, visits)

    let groups = unkept(repo, keeps, options, (count) => report({ examined: progress.examined + count }))
    if (repo.readOnly) groups = stillUnkept(repo, groups, visits, options)
    if (targetSize !== undefined) {
      // Blocks that are deleted already may still take space, for which no other block has to go.
      if (!dryRun && (await repo.size(options)) > targetSize) await compactBlocks(repo, options)
      groups = oldestFirst(
        repo.stores.blocks,
        groups,
        (await repo.size(options)) - targetSize,
        keeps,
        options,
      )
    }
    const remove = async (group: Key[]): Promise<Key[]> =>
      dryRun ? group : await sweep(repo, group, keeps, options)
    for await (const removed of overlap(() => groups, remove, GROUPS_AT_ONCE)) {
      report({ removed: progress.removed + removed.length })
      yield removed.map((key) => ({ cid: cidOf(key) as CID }))
    }

    if (dryRun) return
    repo.assertOpen()
    await dropGaps()
    await repo.track(repo.pinWriter.compact())
    await ifThereIsRoom(deleteReaches(repo, options))
    await compactBlocks(repo, options)
  } finally {
    end()
  }
}

async function compactBlocks({ blocks }: Collectable, options: AbortOptions): Promise<void> {
  if (supports(blocks, 'collectGarbage')) await ifThereIsRoom(blocks.collectGarbage(options))
}

/** The stored blocks that are not kept, in pages. Keys that name no block are left alone, as Kubo leaves them. */
function unkept(
  repo: Collectable,
  keeps: Keeps,
  options: AbortOptions,
  onExamined: (count: number) => void,
): AsyncIterable<Key[]> {
  async function* keys(): AsyncGenerator<Key> {
    for await (const page of pagesOf(repo.stores.blocks.queryKeys({}, options), 1000)) {
      onExamined(page.length)
      for (const key of page) {
        const cid = cidOf(key)
        if (cid !== undefined && !keeps(cid.multihash.bytes)) yield key
      }
    }
  }
  return pagesOf(keys())
}

/** Another process tells no barrier of its pins. So the roots are read once more, after the blocks have been listed. */
async function* stillUnkept(
  repo: Collectable,
  groups: AsyncIterable<Key[]>,
  visits: Visits,
  options: AbortOptions,
): AsyncGenerator<Key[]> {
  const candidates = new ByteMap()
  for await (const keys of groups) for (const key of keys) candidates.set(key.toBinary())
  if (candidates.size === 0) return
  const marks = await repo.kept.find({ ...options, visits })
  for await (const page of pagesOf(candidates.keys()))
    yield page.filter((multihash) => !marks.has(multihash)).map((multihash) => Key.fromBinary(multihash))
}

async function deleteReaches({ datastore }: Collectable, options: AbortOptions): Promise<void> {
  for await (const _ of datastore.deleteMany(datastore.queryKeys({ under: REACHES }, options), options));
}
