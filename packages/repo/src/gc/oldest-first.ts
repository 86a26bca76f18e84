import { ByteMap } from '@stowage/dag/internal'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, Key, supports } from '@stowage/interface-datastore'
import { sizeDespiteDamage } from '../stores/stored-dag.js'

const PAGE_BLOCKS = 250

/**
 * Orders blocks by when they were last put, and yields them in pages until they come to `excess`
 * bytes. A store that keeps no times gives its own order.
 */
export async function* oldestFirst(
  store: Datastore,
  candidates: AsyncIterable<Key[]>,
  excess: number,
  keeps: (multihash: Uint8Array) => boolean,
  options: AbortOptions,
): AsyncGenerator<Key[]> {
  if (excess <= 0) return
  const times = new ByteMap()
  const sizes: number[] = []
  for await (const keys of candidates) {
    const stats = await Promise.all(keys.map((key) => unlessMissing(statOf(store, key, options))))
    for (const [at, stat] of stats.entries()) {
      if (stat === undefined) continue
      times.set((keys[at] as Key).toBinary(), stat.modified.getTime())
      sizes[times.size - 1] = stat.size
    }
  }

  const order = Uint32Array.from(sizes.keys()).sort((a, b) => times.valueAt(a) - times.valueAt(b))
  let left = excess
  let page: Key[] = []
  for (const entry of order) {
    if (left <= 0) break
    if (keeps(times.keyAt(entry))) continue
    left -= sizes[entry] as number
    if (page.push(Key.fromBinary(times.keyAt(entry))) < PAGE_BLOCKS) continue
    yield page
    page = []
  }
  yield page
}

async function statOf(
  store: Datastore,
  key: Key,
  options: AbortOptions,
): Promise<{ size: number; modified: Date }> {
  if (supports(store, 'statEntry')) return await store.statEntry(key, options)
  return { size: await sizeDespiteDamage(store, key, options), modified: new Date(0) }
}
