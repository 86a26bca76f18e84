import { type PageOptions, Pages } from './pages.js'
import { bytesIn, connect } from './schema.js'
import { explained, resultOf, type Transact, transactOn } from './transaction.js'

const SIZES_AT_ONCE = 10_000

type Name = Uint8Array<ArrayBuffer>
type Operation = { type: 'put'; key: Name; value: Uint8Array } | { type: 'del'; key: Name }

/** As much of an abstract-level database as `LevelDatastore` uses, on IndexedDB. */
export class IndexedDb {
  readonly supports = { has: true }
  readonly #db: IDBDatabase
  readonly #transact: Transact

  private constructor(db: IDBDatabase, name: string) {
    this.#db = db
    this.#transact = transactOn(db, name)
  }

  static async open(name: string): Promise<IndexedDb> {
    return new IndexedDb(await connect(name).catch((error) => Promise.reject(explained(error, name))), name)
  }

  async close(): Promise<void> {
    this.#db.close()
  }

  async get(name: Name): Promise<Uint8Array | undefined> {
    return (await this.getMany([name]))[0]
  }

  async getMany(names: Name[]): Promise<Array<Uint8Array | undefined>> {
    const found = await this.#transact('readonly', ({ values }) =>
      Promise.all(names.map((name) => resultOf(values.get(name)))),
    )
    return found.map((value) => (value === undefined ? undefined : bytesIn(value)))
  }

  getSize(name: Name): Promise<number | undefined> {
    return this.#transact('readonly', ({ sizes }) => resultOf(sizes.get(name)))
  }

  async has(name: Name): Promise<boolean> {
    return (await this.getSize(name)) !== undefined
  }

  /** A value must have its buffer to itself, since IndexedDB stores the whole buffer. */
  batch(operations: Operation[]): Promise<void> {
    return this.#transact('readwrite', ({ values, sizes }) => {
      for (const operation of operations) {
        if (operation.type === 'put') {
          values.put(operation.value, operation.key)
          sizes.put(operation.value.length, operation.key)
        } else {
          values.delete(operation.key)
          sizes.delete(operation.key)
        }
      }
    })
  }

  del(key: Name): Promise<void> {
    return this.batch([{ type: 'del', key }])
  }

  iterator(options: PageOptions): Pages {
    return new Pages(this.#transact, options)
  }

  /** The bytes of all values. No total is stored: a delete would have to update it, and a full quota refuses that write. */
  async size(): Promise<number> {
    let total = 0
    for (let range: IDBKeyRange | null = null; ; ) {
      const [keys, lengths]: [IDBValidKey[], number[]] = await this.#transact('readonly', ({ sizes }) =>
        Promise.all([
          resultOf(sizes.getAllKeys(range, SIZES_AT_ONCE)),
          resultOf(sizes.getAll(range, SIZES_AT_ONCE)),
        ]),
      )
      for (const length of lengths) total += length
      if (keys.length < SIZES_AT_ONCE) return total
      range = IDBKeyRange.lowerBound(keys.at(-1), true)
    }
  }
}
