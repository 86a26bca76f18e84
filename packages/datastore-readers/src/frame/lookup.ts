import { mapConcurrently } from '@stowage/datastore-core/internal'
import { type Block, type Blocks, isIndex } from './blocks.js'
import type { Row, Rows, Run, Table, Value, Version } from './engine.js'
import { firstWhere, lowerBound } from './search.js'

/** The newest row of each of these keys that has one. Keys that lie in one block share the read of it. */
export async function lookUp(version: Version, blocks: Blocks, keys: string[]): Promise<Map<string, Row>> {
  const lookup = new Lookup(blocks)
  const sorted = keys.toSorted()
  for (const memtable of version.memtables) for (const key of sorted) lookup.offer(key, memtable.get(key), -1)
  for (const [rank, run] of version.runs.entries()) lookup.inRun(run, sorted, rank)
  while (lookup.reads.length > 0) await mapConcurrently(lookup.reads.splice(0), (read) => read())
  return lookup.found
}

export function finderIn(version: Version, blocks: Blocks): (key: string) => Promise<Row | undefined> {
  return async (key) => (await lookUp(version, blocks, [key])).get(key)
}

/** Copies, which the caller may change, and which keep no block in memory. */
export async function bytesOf(
  values: Array<Value | undefined>,
  version: Version,
  blocks: Blocks,
): Promise<Array<Uint8Array | undefined>> {
  const bytes = values.map((value) => (value instanceof Uint8Array ? new Uint8Array(value) : undefined))
  const pointers = values.flatMap((value, at) =>
    value && !(value instanceof Uint8Array) ? { value, at } : [],
  )
  await mapConcurrently(pointers, async ({ value, at }) => {
    bytes[at] = new Uint8Array(await value.read(finderIn(version, blocks)))
  })
  return bytes
}

/** Goes as far as the cache lets it without waiting, and lists the reads that lead further. */
class Lookup {
  /** `rank` is the place of the row's run in the version, which decides a tie. */
  readonly found = new Map<string, Row & { rank: number }>()
  readonly reads: Array<() => Promise<void>> = []
  readonly #blocks: Blocks

  constructor(blocks: Blocks) {
    this.#blocks = blocks
  }

  offer(key: string, row: Row | undefined, rank: number): void {
    if (row === undefined) return
    const { sequence, value } = row
    const best = this.found.get(key)
    if (best === undefined || sequence > best.sequence || (sequence === best.sequence && rank < best.rank))
      this.found.set(key, { sequence, value, rank })
  }

  inRun(run: Run, keys: string[], rank: number): void {
    for (const group of groupsOf(keys, run.length, (at) => (run[at] as Table).largest)) {
      const table = run[group.at] as Table
      const within = group.keys.slice(lowerBound(group.keys, table.smallest))
      if (within.length === 0) continue
      const index = this.#blocks.cachedIndexOf(table)
      if (index !== undefined) this.#inBlock(table, index, within, rank)
      else this.reads.push(async () => this.#inBlock(table, await this.#blocks.indexOf(table), within, rank))
    }
  }

  #inBlock(table: Table, block: Block, keys: string[], rank: number): void {
    if (!isIndex(block)) {
      this.#inRows(block, keys, rank)
      return
    }
    const { lastKeys } = block
    for (const { at, keys: within } of groupsOf(keys, lastKeys.length, (at) => lastKeys[at] as string)) {
      const child = this.#blocks.cachedOne(table, block, at)
      if (child !== undefined) this.#inBlock(table, child, within, rank)
      else
        this.reads.push(async () =>
          this.#inBlock(table, await this.#blocks.one(table, block, at), within, rank),
        )
    }
  }

  #inRows(rows: Rows, keys: string[], rank: number): void {
    for (const key of keys) {
      for (let at = lowerBound(rows.keys, key); rows.keys[at] === key; at++) {
        const value = rows.isDelete(at) ? null : rows.valueAt(at)
        this.offer(key, { sequence: rows.sequences[at] as number, value }, rank)
      }
    }
  }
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
    let end = from + 1
    while (end < keys.length && (keys[end] as string) <= last) end++
    groups.push({ at, keys: keys.slice(from, end) })
    from = keys[end - 1] === last ? end - 1 : end
  }
  return groups
}
