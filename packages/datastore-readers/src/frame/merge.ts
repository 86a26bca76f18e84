import type { Scan } from '@stowage/datastore-core'
import { mapConcurrently } from '@stowage/datastore-core/internal'
import type { Blocks } from './blocks.js'
import type { Range, Rows, Value, Version } from './engine.js'
import { lowerBound } from './search.js'
import { TablePages } from './table-pages.js'

const [PAGE_KEYS, PAGE_BYTES] = [1000, 1024 * 1024]
/** The runs of a scan share the first of these. None reads more than the second at once. */
const [READ_AHEAD_BYTES, MAX_WINDOW_BYTES] = [8 * 1024 * 1024, 1024 * 1024]

export interface Page {
  keys: string[]
  /** Empty in a scan of keys. */
  values: Value[]
  /** The last key that the page covers, which may be a deleted one. */
  last: string
}

type Needs = Pick<Scan, 'keysOnly' | 'limit'>

/** A place in one memtable or run. */
class Cursor {
  readonly rank: number
  readonly #pages: AsyncIterator<Rows[]> | Iterator<Rows[]>
  readonly #range: Range
  /** The blocks that are still to come of the last page, from the last to the next. */
  #waiting: Rows[] = []
  #left = 0
  rows!: Rows
  at = 0
  key = ''

  constructor(pages: AsyncIterator<Rows[]> | Iterator<Rows[]>, range: Range, rank: number) {
    this.#pages = pages
    this.#range = range
    this.rank = rank
  }

  /** Moves to the next row if that needs no read. */
  step(): boolean {
    const { start, end, descending } = this.#range
    if (this.#left > 0) this.at += descending ? -1 : 1
    while (this.#left <= 0) {
      const rows = this.#waiting.pop()
      if (rows === undefined) return false
      const [low, high] = [lowerBound(rows.keys, start), lowerBound(rows.keys, end)]
      this.rows = rows
      this.at = descending ? high - 1 : low
      this.#left = high - low
    }
    this.#left--
    this.key = this.rows.keys[this.at] as string
    return true
  }

  /** Reads on to the next row. `false` if there is none. */
  async refill(): Promise<boolean> {
    do {
      const page = await this.#pages.next()
      if (page.done) return false
      this.#waiting = page.value.toReversed()
    } while (!this.step())
    return true
  }
}

/** The keys of a range that are not deleted, with their newest values. */
export async function* merge(
  { memtables, runs }: Version,
  blocks: Blocks,
  range: Range,
  needs: Needs,
): AsyncGenerator<Page> {
  const windowBytes = Math.min(MAX_WINDOW_BYTES, READ_AHEAD_BYTES / runs.length)
  const sources = [
    ...memtables.map((memtable) => memtable.pages(range)),
    ...runs.map((run) => new TablePages(blocks, range, windowBytes).of(run)),
  ]
  /** Sorted so that the last has the next key. */
  const cursors: Cursor[] = []
  await mapConcurrently(
    sources.map((source, rank) => new Cursor(source, range, rank)),
    async (cursor) => (await cursor.refill()) && insert(cursors, cursor, range.descending),
  )

  while (cursors.length > 0) {
    const page: Page = { keys: [], values: [], last: '' }
    try {
      await fill(page, cursors, range.descending, needs)
    } catch (error) {
      // Without this much progress, a writer that removes tables faster than a page fills would stall the scan.
      if (page.last !== '') yield page
      throw error
    }
    yield page
  }
}

/** A key joins the page only when every cursor has passed it, so a page is right even if a read fails. */
async function fill(page: Page, cursors: Cursor[], descending: boolean, needs: Needs): Promise<void> {
  const { keysOnly, limit = PAGE_KEYS } = needs
  for (
    let count = 0, bytes = 0;
    count < PAGE_KEYS && bytes < PAGE_BYTES && page.keys.length < limit;
    count++
  ) {
    const next = cursors.at(-1)
    if (next === undefined) return
    const { key } = next
    let { rows, at, rank } = next
    while (cursors.at(-1)?.key === key) {
      const cursor = cursors.pop() as Cursor
      const lead = (cursor.rows.sequences[cursor.at] as number) - (rows.sequences[at] as number)
      if (lead > 0 || (lead === 0 && cursor.rank < rank)) ({ rows, at, rank } = cursor)
      if (cursor.step() || (await cursor.refill())) insert(cursors, cursor, descending)
    }
    if (!rows.isDelete(at)) {
      if (!keysOnly) {
        const value = rows.valueAt(at)
        page.values.push(value)
        bytes += sizeOf(value)
      }
      page.keys.push(key)
    }
    page.last = key
  }
}

export function sizeOf(value: Value): number {
  return value instanceof Uint8Array ? value.length : value.size
}

/** A cursor that has just given a key mostly has the next one too, so the search begins at that end. */
function insert(cursors: Cursor[], cursor: Cursor, descending: boolean): void {
  let place = cursors.length
  for (; place > 0; place--) {
    const other = cursors[place - 1] as Cursor
    if (descending ? other.key <= cursor.key : other.key >= cursor.key) break
    cursors[place] = other
  }
  cursors[place] = cursor
}
