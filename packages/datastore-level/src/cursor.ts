import type { Scan } from '@stowage/datastore-core'
import { Mutex } from '@stowage/datastore-core/internal'
import { OperationFailedError } from '@stowage/interface-datastore'
import type { AbstractIterator } from 'abstract-level'
import type { Connection, Suspendable } from './connection.js'
import { BINARY, bytesOf, type Database } from './database.js'
import { withSystemCode } from './level-messages.js'

const PAGE_ENTRIES = 1000
const PAGE_BYTES = 256 * 1024

type Row = [name: Uint8Array, value: Uint8Array]
type Rows = AbstractIterator<Database, Uint8Array, Uint8Array>

/**
 * Reads a range page by page, as it was at one moment. If the database is reopened meanwhile with the same
 * contents, it goes on after the last key that it gave. With other contents it fails.
 */
export class Cursor implements Suspendable {
  readonly #connection: Connection
  readonly #scan: Scan
  readonly #onDisk: boolean
  readonly #mutex = new Mutex()
  #iterator: Rows | undefined
  #version = 0
  #last: Uint8Array | undefined
  #ended = false
  /** A failed read that the query has not been told of. */
  #failure: unknown

  constructor(connection: Connection, scan: Scan, onDisk: boolean) {
    this.#connection = connection
    this.#scan = scan
    this.#onDisk = onDisk
    connection.cursors.add(this)
  }

  /** An empty page is the end. */
  next(): Promise<Row[]> {
    return this.#connection.read((db) =>
      this.#mutex.run(async () => {
        if (this.#failure !== undefined) throw this.#failure
        if (this.#ended) return []
        if (this.#last === undefined) this.#iterator = this.#open(db)
        if (this.#iterator === undefined)
          throw new OperationFailedError(
            'The query cannot go on: its LevelDB was reopened after a failed write. Run it again.',
            { cause: this.#connection.lastFailure },
          )
        const rows = await this.#read(this.#iterator, Math.min(PAGE_ENTRIES, this.#scan.limit ?? Infinity))
        this.#last = rows.at(-1)?.[0]
        return rows
      }),
    )
  }

  suspend(): Promise<void> {
    return this.#closeIterator(async (iterator) => {
      // A query that has had all of its rows needs no database to end.
      if (!this.#ended) await this.#read(iterator, 1)
      await this.#raiseReadError(iterator)
    })
  }

  resume(db: Database): void {
    if (this.#last !== undefined && this.#version === this.#connection.version)
      this.#iterator = this.#open(db)
  }

  /** Rejects if the rows that were given may have gaps. */
  async close(): Promise<void> {
    // Without a last key the cursor is not resumed. It stays registered so that closing the database waits for it.
    this.#last = undefined
    await this.#closeIterator((iterator) => this.#raiseReadError(iterator))
    this.#connection.cursors.delete(this)
    if (this.#failure !== undefined) throw this.#failure
  }

  #open(db: Database): Rows {
    const { start, end, order, keysOnly } = this.#scan
    const reverse = order === 'descending'
    const last = this.#last
    this.#version = this.#connection.version
    return db.iterator({
      ...BINARY,
      ...(last === undefined || reverse ? { gte: bytesOf(start) } : { gt: last }),
      lt: last !== undefined && reverse ? last : bytesOf(end),
      reverse,
      values: !keysOnly,
      ...{ highWaterMarkBytes: PAGE_BYTES },
    })
  }

  async #read(iterator: Rows, count: number): Promise<Row[]> {
    // A read that fails is the last one too.
    this.#ended = true
    const rows = await iterator.nextv(count)
    this.#ended = rows.length === 0
    return rows
  }

  #closeIterator(lastUse: (iterator: Rows) => Promise<void>): Promise<void> {
    return this.#mutex.run(async () => {
      const iterator = this.#iterator
      this.#iterator = undefined
      try {
        if (iterator !== undefined) await lastUse(iterator).finally(() => iterator.close())
      } catch (error) {
        this.#failure = withSystemCode(error)
      }
    })
  }

  /** LevelDB's binding tells of a failed read only at the end of the range, so the iterator is sent there. */
  async #raiseReadError(iterator: Rows): Promise<void> {
    if (this.#ended || !this.#onDisk) return
    iterator.seek(bytesOf(this.#scan.end))
    await iterator.nextv(1)
  }
}
