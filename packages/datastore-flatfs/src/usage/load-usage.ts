import { runAll, runOne } from '@stowage/disk/internal'
import type { Folder } from '../files/folder.js'
import type { Layout } from '../files/layout.js'
import { recount, shardsIn } from './recount.js'
import { CACHE_FILE, type CachedUsage, isThisBoot, parseCache, type Usage } from './usage-cache.js'

const RECHECK_TIME = 2000

/**
 * The cache, unless it is missing, damaged or possibly stale.
 *
 * `closedCleanly` says that the staging area was absent, so nobody has opened the store since Stowage closed
 * it. Otherwise the last writer may have crashed. Stowage leaves no cache behind a write, but Kubo does, and
 * then some shard has changed since the cache was written.
 */
export async function trustedCache(
  folder: Folder,
  layout: Layout,
  closedCleanly: boolean,
): Promise<CachedUsage | undefined> {
  const path = folder.at(CACHE_FILE)
  // The time is taken first, so that a cache replaced in between seems older than it is, never newer.
  const stat = closedCleanly ? undefined : await runOne(folder.disk, { op: 'stat', path })
  // A cache that cannot be read is as good as damaged.
  const [file] = await folder.disk.run([{ op: 'read', path }])
  const cached = file instanceof Uint8Array ? parseCache(file) : undefined
  if (cached === undefined || stat === null) return undefined
  if (cached.unflushedBoot !== undefined && !isThisBoot(cached.unflushedBoot)) return undefined
  if (stat === undefined || cached.typedByUser) return cached

  const shards = shardsIn((await folder.list()).folders, layout)
  const stats = await runAll(
    folder.disk,
    shards.map((name) => ({ op: 'stat', path: folder.at(name) }) as const),
  )
  // File times are coarse, so an equal one may be a later one.
  if (stats.some((shard) => shard !== null && shard.modified >= stat.modified)) return undefined
  return { ...cached, savedByKubo: cached.objects === undefined }
}

/** Takes what it can from a trusted cache, and counts the rest within the time limit. */
export async function usageFrom(
  cached: CachedUsage | undefined,
  folder: Folder,
  layout: Layout,
  timeLimit: number,
): Promise<Usage> {
  if (cached?.objects !== undefined)
    return { bytes: cached.bytes, objects: cached.objects, accuracy: cached.accuracy }
  // A Kubo that runs after a killed one saves the stale size as new. So the size is measured again where
  // that is quick; a larger store keeps Kubo's, which can be wrong by about 1% for each kill.
  if (cached?.savedByKubo) {
    const measured = await recount(folder, layout, {
      deadline: performance.now() + Math.min(timeLimit, RECHECK_TIME),
    })
    if (measured.accuracy === 'initial-exact') return measured
  }
  return recount(folder, layout, { deadline: performance.now() + timeLimit, known: cached })
}
