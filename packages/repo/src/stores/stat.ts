import { cidOf } from '@stowage/dag/internal'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, supports } from '@stowage/interface-datastore'
import type { DataStores } from './backends.js'

export interface RepoStat<Size = number> {
  numObjects: number
  repoPath: string
  /** The blocks and the datastore, as Kubo counts it. */
  repoSize: Size
  version: number
  /** `Infinity` if the config sets no limit. */
  storageMax: Size
  /** Present when `numObjects` and `repoSize` may be off, because a recount had to extrapolate. */
  estimated?: true
  /** Present when the blocks have no store of their own, as with pebble and badger. */
  blocksInDatastore?: true
}

type Figures = Pick<RepoStat, 'numObjects' | 'repoSize' | 'estimated' | 'blocksInDatastore'>

/** A store is walked only for what it cannot tell at once. */
export async function measure(stores: DataStores, options: AbortOptions): Promise<Figures> {
  const [figures, datastoreSize] = await Promise.all([
    measureBlocks(stores, options),
    sizeOf(stores.datastore, options),
  ])
  return { ...figures, repoSize: figures.repoSize + datastoreSize }
}

/** The `repoSize` of `measure`, without the count. */
export async function repoSizeOf(stores: DataStores, options: AbortOptions): Promise<number> {
  const blocksSize = stores.blocksInDatastore ? 0 : await sizeOf(stores.blocks, options)
  return blocksSize + (await sizeOf(stores.datastore, options))
}

async function measureBlocks(
  { blocks, blocksInDatastore }: DataStores,
  options: AbortOptions,
): Promise<Figures> {
  if (supports(blocks, 'quickCount')) {
    const { entries, bytes, estimated } = await blocks.quickCount(options)
    return { numObjects: entries, repoSize: bytes, ...(estimated && { estimated }) }
  }
  let numObjects = 0
  for await (const key of blocks.queryKeys({}, options)) if (cidOf(key) !== undefined) numObjects++
  if (blocksInDatastore) return { numObjects, repoSize: 0, blocksInDatastore }
  return { numObjects, repoSize: await sizeOf(blocks, options) }
}

async function sizeOf(store: Datastore, options: AbortOptions): Promise<number> {
  if (supports(store, 'diskUsage')) return store.diskUsage(options)
  let total = 0
  for await (const key of store.queryKeys({}, options))
    total += (await unlessMissing(store.getSize(key, options))) ?? 0
  return total
}
