import { mapConcurrently } from '@stowage/datastore-core/internal'
import sortedBtree from 'sorted-btree'
import type { Range, Row, Rows, Value, ValuePointer } from './engine.js'
import { Unsupported } from './findings.js'

const BTree = sortedBtree.default ?? sortedBtree
const SMALL_VALUE_BYTES = 512
/** Once this much of values is kept, small ones stay in the log too. */
const KEPT_VALUE_BYTES = 8 * 1024 * 1024
/** What a row takes beside its key, roughly. */
const ROW_BYTES = 160
const MAX_ROWS_BYTES = 1024 * 1024 * 1024
const PAGE_ROWS = 256

/** The newest write of each key in a log. It grows with the log, even under a scan. */
export class Memtable {
  #rows = new BTree<string, Row>(undefined, (a, b) => (a < b ? -1 : a > b ? 1 : 0))
  #valueBytes = 0
  #rowsBytes = 0

  /** What to store for a value that has been read from the log: a copy if it is small, or else its place. */
  keep(value: Uint8Array, pointer: () => ValuePointer): Value {
    if (value.length > SMALL_VALUE_BYTES || this.#valueBytes > KEPT_VALUE_BYTES) return pointer()
    this.#valueBytes += value.length + ROW_BYTES
    return new Uint8Array(value)
  }

  /** `null` is a delete. Of two writes with one sequence number, the later counts. */
  set(key: string, sequence: number, value: Value | null): void {
    if (this.#rowsBytes > MAX_ROWS_BYTES)
      throw new Unsupported('a log whose keys would take more than 1 GiB of memory')
    const row = { sequence, value }
    if (this.#rows.set(key, row, false)) this.#rowsBytes += key.length + ROW_BYTES
    else if ((this.#rows.get(key) as Row).sequence <= sequence) this.#rows.set(key, row)
  }

  get(key: string): Row | undefined {
    return this.#rows.get(key)
  }

  /** A copy that later writes do not change. It shares the tree's nodes, so it costs nothing. */
  copy(): Memtable {
    const copy = new Memtable()
    copy.#rows = this.#rows.clone()
    return copy
  }

  /** Reads into memory those values of a range that are only in the log. */
  async load({ start, end }: Range, read: (value: ValuePointer) => Promise<Uint8Array>): Promise<void> {
    const inLog = this.#rows.getRange(start, end).filter(([, { value }]) => value && 'read' in value)
    await mapConcurrently(inLog, async ([key, { sequence, value }]) => {
      this.#rows.set(key, { sequence, value: await read(value as ValuePointer) })
    })
  }

  /** Each page is in ascending order, like a block of a table. */
  *pages({ start, end, descending }: Range): Generator<Rows[]> {
    for (;;) {
      const page: Array<[string, Row]> = []
      const entries = descending
        ? this.#rows.entriesReversed(end, undefined, true)
        : this.#rows.entries(start)
      for (const entry of entries)
        if (entry[0] < start || entry[0] >= end || page.push(entry) === PAGE_ROWS) break
      const last = page.at(-1)?.[0]
      if (last === undefined) return
      if (descending) end = last
      else start = `${last}\0`
      yield [rowsOf(descending ? page.reverse() : page)]
    }
  }
}

function rowsOf(page: Array<[string, Row]>): Rows {
  return {
    keys: page.map(([key]) => key),
    sequences: page.map(([, row]) => row.sequence),
    bytes: 0,
    isDelete: (at) => page[at]?.[1].value === null,
    valueAt: (at) => page[at]?.[1].value as Value,
  }
}
