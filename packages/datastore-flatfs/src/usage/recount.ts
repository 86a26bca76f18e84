import { slices } from '@stowage/datastore-core/internal'
import { runAll } from '@stowage/disk/internal'
import { type Folder, inFolder } from '../files/folder.js'
import type { Layout } from '../files/layout.js'
import { STAGING } from '../shard-marker.js'
import { CACHE_FILE, type Usage } from './usage-cache.js'

const SHARDS_AT_ONCE = 8
const STATS_AT_ONCE = 1024
const EVERYTHING = { start: '/', end: '0' }

/** Sums the sizes of paths. Past the deadline it measures one more slice, and extrapolates from that. */
export async function sizeOf(
  folder: Folder,
  paths: string[],
  deadline = Infinity,
): Promise<{ bytes: number; exact: boolean }> {
  let bytes = 0
  let measured = 0
  for (const slice of slices(paths, STATS_AT_ONCE)) {
    if (measured > 0 && performance.now() > deadline)
      return { bytes: (bytes / measured) * paths.length, exact: false }
    const stats = await runAll(
      folder.disk,
      slice.map((path) => ({ op: 'stat', path: folder.at(path) }) as const),
    )
    for (const stat of stats) bytes += stat?.size ?? 0
    measured += slice.length
  }
  return { bytes, exact: true }
}

export function shardsIn(folders: string[], layout: Layout): string[] {
  return folders.filter((name) => layout.enters(name, EVERYTHING))
}

/**
 * Counts the objects and, unless the size is known, measures the store as go-ds-flatfs does: files and
 * folders at their apparent size, the staging area as if empty, and the cache not at all.
 */
export async function recount(
  folder: Folder,
  layout: Layout,
  { deadline, known }: { deadline: number; known?: Omit<Usage, 'objects'> },
): Promise<Usage> {
  const top = await folder.list()
  // In random order, so that the shards seen before the deadline are a fair sample.
  const shards = shardsIn(top.folders, layout)
    .map((name) => ({ name, rank: Math.random() }))
    .sort((a, b) => a.rank - b.rank)
    .map(({ name }) => name)

  let bytes = 0
  let objects = 0
  let seen = 0
  let exact = true
  for (const slice of slices(shards, SHARDS_AT_ONCE)) {
    if (seen > 0 && performance.now() > deadline) break
    const listings = await runAll(
      folder.disk,
      slice.map((path) => ({ op: 'list', path: folder.at(path) }) as const),
    )
    const files = slice.flatMap((shard, at) => listings[at]?.files.map((name) => ({ shard, name })) ?? [])
    for (const { shard, name } of files) if (layout.keyOf(shard, name) !== undefined) objects++
    seen += slice.length
    if (known !== undefined) continue
    const size = await sizeOf(
      folder,
      files.map(({ shard, name }) => inFolder(shard, name)),
      deadline,
    )
    bytes += size.bytes + (await sizeOf(folder, slice)).bytes
    exact &&= size.exact
  }

  const scale = seen === 0 ? 1 : shards.length / seen
  const others =
    known ?? (await sizeOf(folder, ['', STAGING, ...top.files.filter((name) => name !== CACHE_FILE)]))
  return {
    bytes: Math.round(others.bytes + bytes * scale),
    objects: Math.round(objects * scale),
    accuracy: exact && seen === shards.length ? (known?.accuracy ?? 'initial-exact') : 'initial-timed-out',
  }
}
