import { mapConcurrently } from '@stowage/datastore-core/internal'
import { type Block, type Blocks, isIndex } from './blocks.js'
import type { Row, Table, Version } from './engine.js'
import { firstWhere, lowerBound } from './search.js'

type Found = Map<string, Row>

/** The newest row of each of these keys that has one. Keys that lie in one block share the read of it. */
export async function lookUp(version: Version, blocks: Blocks, keys: string[]): Promise<Found> {
  const sorted = keys.toSorted()
  const newest: Found = new Map()
  for (const memtable of version.memtables) for (const key of sorted) offer(newest, key, memtable.get(key))
  const inRuns = await mapConcurrently(version.runs, async (run) => {
    const found: Found = new Map()
    const groups = groupsOf(sorted, run.length, (at) => (run[at] as Table).largest)
    await mapConcurrently(groups, async ({ at, keys }) => {
      const table = run[at] as Table
      const within = keys.slice(lowerBound(keys, table.smallest))
      if (within.length > 0) await search(blocks, table, await blocks.indexOf(table), within, found)
    })
    return found
  })
  for (const found of inRuns) for (const [key, row] of found) offer(newest, key, row)
  return newest
}

async function search(
  blocks: Blocks,
  table: Table,
  block: Block,
  keys: string[],
  found: Found,
): Promise<void> {
  if (isIndex(block)) {
    const groups = groupsOf(keys, block.lastKeys.length, (at) => block.lastKeys[at] as string)
    await mapConcurrently(groups, async ({ at, keys }) =>
      search(blocks, table, await blocks.one(table, block, at), keys, found),
    )
    return
  }
  for (const key of keys) {
    for (let at = lowerBound(block.keys, key); block.keys[at] === key; at++) {
      const sequence = block.sequences[at] as number
      if (sequence > (found.get(key)?.sequence ?? -1))
        found.set(key, { sequence, value: block.isDelete(at) ? null : block.valueAt(at) })
    }
  }
}

function offer(found: Found, key: string, row: Row | undefined): void {
  if (row !== undefined && row.sequence > (found.get(key)?.sequence ?? -1)) found.set(key, row)
}

/** Deals sorted keys to the tables or blocks that can hold them. A key that ends one may go on in the next. */
function groupsOf(
  keys: string[],
  count: number,
  lastKeyAt: (at: number) => string,
): Array<{ at: number; keys: string[] }> {
  const groups: Array<{ at: number; keys: string[] }> = []
  for (let from = 0, at = 0; from < keys.length; at++) {
    const key = keys[from] as string
    at = Math.max(
      at,
      firstWhere(count, (place) => lastKeyAt(place) >= key),
    )
    if (at >= count) break
    const last = lastKeyAt(at)
    const end = firstWhere(keys.length, (place) => (keys[place] as string) > last)
    groups.push({ at, keys: keys.slice(from, end) })
    from = keys[end - 1] === last ? end - 1 : end
  }
  return groups
}
