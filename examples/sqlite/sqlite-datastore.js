// A store in one SQLite file, to copy for a database of your own. It needs Node 22.16 or later, for node:sqlite.
// The base checks arguments, keeps writes in order, evaluates queries and wraps errors, so only the SQL is here.
import { mkdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { BaseDatastore } from '@stowage/datastore-core'
import { Key } from '@stowage/interface-datastore'

const PAGE_ROWS = 256
const MAX_PAGED_BYTES = 16_384

// Keys are blobs: SQLite orders those by their bytes, as the contract does, and a key need not be UTF-8.
// With synchronous = FULL a write is on the disk when it resolves, so the store needs no _sync.
const SETUP = `
  PRAGMA busy_timeout = 5000;
  PRAGMA journal_mode = WAL;
  PRAGMA synchronous = FULL;
  CREATE TABLE IF NOT EXISTS entries (key BLOB PRIMARY KEY NOT NULL, value BLOB NOT NULL) STRICT;`

export class SqliteDatastore extends BaseDatastore {
  #database
  #statements = new Map()

  /** Any number of objects and processes may have the same file open. */
  constructor(path) {
    super({
      label: `the SQLite database ${path}`,
      abilities: {
        ordered: true,
        atomicBatch: true,
        compareAndSwap: true,
        transactions: true,
        diskUsage: true,
        check: true,
        collectGarbage: true,
      },
    })
    this.path = path
  }

  _open() {
    mkdirSync(dirname(this.path), { recursive: true })
    const database = new DatabaseSync(this.path)
    try {
      database.exec(SETUP)
    } catch (error) {
      database.close()
      throw error
    }
    this.#database = database
  }

  _close() {
    this.#statements.clear()
    this.#database.close()
  }

  // Nothing here catches an error to answer "absent": undefined only ever means that there is no such row.
  _get(key) {
    return this._sql('SELECT value FROM entries WHERE key = ?', key.uint8Array())[0]?.value
  }

  // The base answers has with this too, so neither call reads the value.
  _getSize(key) {
    return this._sql('SELECT length(value) AS size FROM entries WHERE key = ?', key.uint8Array())[0]?.size
  }

  _put(key, value) {
    // node:sqlite can bind an empty array as NULL, and an empty value is a value.
    this._sql("INSERT OR REPLACE INTO entries VALUES (?, coalesce(?, x''))", key.uint8Array(), value)
  }

  _delete(key) {
    this._sql('DELETE FROM entries WHERE key = ?', key.uint8Array())
  }

  // Serves batches, putMany and deleteMany.
  _write(writes) {
    this._writeIf([], writes)
  }

  // Serves transactions and compareAndSwap. IMMEDIATE takes the database's write lock before the conditions are
  // read, so that no other process can write in between. Nothing is awaited, so no call of this object can either.
  _writeIf(conditions, writes) {
    this._sql('BEGIN IMMEDIATE')
    try {
      const isMet = conditions.every(({ key, value }) => this.#holds(key, value))
      for (const { key, value } of isMet ? writes : []) {
        if (value === null) this._delete(key)
        else this._put(key, value)
      }
      this._sql('COMMIT')
      return isMet
    } finally {
      // After some failures, such as a full disk, SQLite has rolled back already.
      if (this.#database.isTransaction) this._sql('ROLLBACK')
    }
  }

  // Each page is a statement of its own, so no cursor is open while the caller's loop runs. A page starts from the
  // last key of the one before. With OFFSET, it would skip or repeat keys whenever that loop deleted or added one.
  *_iterate({ start, end, order, keysOnly, limit = PAGE_ROWS }) {
    const isDescending = order === 'descending'
    // Values come with their keys, which saves a read for each. A large one is left out to keep the page small,
    // and the base reads it when the loop gets there.
    const columns = keysOnly ? 'key' : `key, iif(length(value) <= ${MAX_PAGED_BYTES}, value, NULL) AS value`
    const page = `SELECT ${columns} FROM entries WHERE key >= ? AND key < ?
      ORDER BY key ${isDescending ? 'DESC' : 'ASC'} LIMIT ?`
    const size = Math.min(limit, PAGE_ROWS)
    let [from, to] = [Buffer.from(start, 'latin1'), Buffer.from(end, 'latin1')]
    for (;;) {
      const rows = this._sql(page, from, to, size)
      if (rows.length === 0) return
      yield rows.map(({ key, value }) => ({ key: new Key(key), value: value ?? undefined }))
      const last = rows.at(-1).key
      // The least key after the last one is that key with a zero byte added.
      if (isDescending) to = last
      else from = Buffer.concat([last, Buffer.of(0)])
    }
  }

  _diskUsage() {
    return this._sql('SELECT page_count * page_size AS bytes FROM pragma_page_count, pragma_page_size')[0]
      .bytes
  }

  _check() {
    const [{ integrity_check: verdict }] = this._sql('PRAGMA integrity_check(1)')
    if (verdict !== 'ok') throw new Error(verdict)
  }

  _collectGarbage() {
    this._sql('VACUUM')
    this._sql('PRAGMA wal_checkpoint(TRUNCATE)')
  }

  /** Runs a statement to its end, and returns its rows. Every statement passes here, where a test can watch it. */
  _sql(text, ...parameters) {
    if (!this.#statements.has(text)) this.#statements.set(text, this.#database.prepare(text))
    return this.#statements.get(text).all(...parameters)
  }

  #holds(key, expected) {
    const value = this._get(key)
    return value === undefined || expected === null
      ? value === undefined && expected === null
      : Buffer.compare(value, expected) === 0
  }
}
