import { type Blocks, isIndex } from './blocks.js'
import type { BlockIndex, Range, Rows, Run, Table } from './engine.js'
import { firstWhere, lowerBound } from './search.js'

const FIRST_WINDOW_BYTES = 16 * 1024

/** Reads the blocks that a range touches, in its order. A table is opened only when the range gets to it. */
export class TablePages {
  readonly #blocks: Blocks
  readonly #range: Range
  readonly #maxWindowBytes: number
  /** The first block comes alone, through the cache. Then the windows grow, so a short scan reads little. */
  #windowBytes = 0

  constructor(blocks: Blocks, range: Range, maxWindowBytes: number) {
    this.#blocks = blocks
    this.#range = range
    this.#maxWindowBytes = maxWindowBytes
  }

  async *of(run: Run): AsyncGenerator<Rows[]> {
    const { start, end, descending } = this.#range
    const tables = run.slice(
      firstWhere(run.length, (at) => (run[at] as Table).largest >= start),
      firstWhere(run.length, (at) => (run[at] as Table).smallest >= end),
    )
    for (const table of descending ? tables.reverse() : tables)
      yield* this.under(table, await this.#blocks.indexOf(table))
  }

  async *under(table: Table, index: BlockIndex): AsyncGenerator<Rows[]> {
    const { start, end, descending } = this.#range
    const { lastKeys, starts, ends } = index
    let low = lowerBound(lastKeys, start)
    let high = Math.min(lastKeys.length - 1, lowerBound(lastKeys, end))
    const fits = (first: number, last: number): boolean =>
      first >= low && last <= high && (ends[last] as number) - (starts[first] as number) <= this.#windowBytes
    while (low <= high) {
      let [first, last] = descending ? [high, high] : [low, low]
      if (descending) while (fits(first - 1, last)) first--
      else while (fits(first, last + 1)) last++
      if (descending) high = first - 1
      else low = last + 1

      const window =
        this.#windowBytes === 0
          ? [await this.#blocks.one(table, index, first)]
          : await this.#blocks.window(table, index, first, last)
      if (descending) window.reverse()
      if (window.some(isIndex)) {
        for (const block of window) yield* isIndex(block) ? this.under(table, block) : [[block]]
      } else {
        this.#windowBytes = Math.min(
          this.#maxWindowBytes,
          Math.max(FIRST_WINDOW_BYTES, 4 * this.#windowBytes),
        )
        yield window as Rows[]
      }
    }
  }
}
