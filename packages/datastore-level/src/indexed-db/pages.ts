import { bytesIn } from './schema.js'
import { resultOf, type Stores, type Transact } from './transaction.js'

type Name = Uint8Array<ArrayBuffer>

export interface PageOptions {
  gt?: Name
  gte?: Name
  lt: Name
  reverse: boolean
  values: boolean
  highWaterMarkBytes: number
}

/** Reads a range a page at a time, each in a transaction of its own, so that nothing is held between pages. */
export class Pages {
  readonly #transact: Transact
  readonly #options: PageOptions
  /** Follows the size of the values, so that few names are read in vain. */
  #count = Infinity

  constructor(transact: Transact, options: PageOptions) {
    this.#transact = transact
    this.#options = { ...options }
  }

  async nextv(count: number): Promise<Array<[Name, Uint8Array | undefined]>> {
    const { gt, gte, lt, reverse } = this.#options
    if (indexedDB.cmp(gt ?? gte, lt) >= 0) return []
    const range = IDBKeyRange.bound(gt ?? gte, lt, gt !== undefined, true)
    const rows = await this.#transact('readonly', (stores) =>
      this.#read(stores, range, Math.min(count, this.#count)),
    )
    const [last] = rows.at(-1) ?? []
    if (last !== undefined) this.#options[reverse ? 'lt' : 'gt'] = last
    this.#count = 2 * rows.length + 1
    return rows
  }

  async close(): Promise<void> {}

  async #read(stores: Stores, range: IDBKeyRange, count: number): ReturnType<Pages['nextv']> {
    const { reverse, values, highWaterMarkBytes } = this.#options
    const [keys, sizes] = reverse
      ? await lastIn(stores.sizes, range, count)
      : await Promise.all([
          resultOf(stores.sizes.getAllKeys(range, count)),
          values ? resultOf<number[]>(stores.sizes.getAll(range, count)) : [],
        ])
    const names = keys.map((key) => new Uint8Array(key as ArrayBuffer))
    if (!values || names.length === 0) return names.map((name) => [name, undefined])

    let fitting = 0
    for (let bytes = 0; fitting < names.length && bytes < highWaterMarkBytes; )
      bytes += sizes[fitting++] as number
    const [first, last] = [names[0], names[fitting - 1]]
    const found = await resultOf(
      stores.values.getAll(reverse ? IDBKeyRange.bound(last, first) : IDBKeyRange.bound(first, last)),
    )
    if (found.length !== fitting) throw new Error('another program has changed its values')
    return (reverse ? found.reverse() : found).map((value, at) => [names[at] as Name, bytesIn(value)])
  }
}

/** Only a cursor goes backwards. */
async function lastIn(
  sizes: IDBObjectStore,
  range: IDBKeyRange,
  count: number,
): Promise<[IDBValidKey[], number[]]> {
  const found: [IDBValidKey[], number[]] = [[], []]
  const request = sizes.openCursor(range, 'prev')
  for (let cursor = await resultOf(request); cursor !== null; cursor = await resultOf(request)) {
    found[0].push(cursor.key)
    if (found[1].push(cursor.value) === count) break
    cursor.continue()
  }
  return found
}
