// What the conformance suite needs to test the SQLite store, with every hook. The faults are real ones, made in the
// database through a connection of their own, so the store has no code for tests.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { SqliteDatastore } from './sqlite-datastore.js'

export class CountingDatastore extends SqliteDatastore {
  valueReads = 0

  _sql(text, ...parameters) {
    const rows = super._sql(text, ...parameters)
    this.valueReads += rows.filter((row) => row.value).length
    return rows
  }
}

function fromOutside({ path }, statement) {
  const database = new DatabaseSync(path)
  try {
    return database.prepare(statement).all()
  } finally {
    database.close()
  }
}

export const newPath = () => join(mkdtempSync(join(tmpdir(), 'stowage-sqlite-')), 'store.db')

export const suiteOptions = {
  setup: () => new CountingDatastore(newPath()),
  teardown: ({ path }) => rmSync(dirname(path), { recursive: true }),
  abilities: {
    ordered: true,
    atomicBatch: true,
    compareAndSwap: true,
    transactions: true,
    diskUsage: true,
    check: true,
    collectGarbage: true,
  },

  createSecondHandle: ({ path }) => new SqliteDatastore(path),

  breakStore: (store) => fromOutside(store, 'DROP TABLE entries'),

  // ABORT undoes only the statement that fails. Undoing the rest of a batch is up to the store.
  breakWritesTo(store, key) {
    const events = { INSERT: 'NEW', UPDATE: 'OLD', DELETE: 'OLD' }
    for (const [event, row] of Object.entries(events)) {
      fromOutside(
        store,
        `CREATE TRIGGER broken_${event} BEFORE ${event} ON entries WHEN ${row}.key = x'${key.toString('hex')}'
          BEGIN SELECT RAISE(ABORT, 'broken on purpose'); END`,
      )
    }
    return () => {
      for (const event of Object.keys(events)) fromOutside(store, `DROP TRIGGER broken_${event}`)
    }
  },

  countValueReads: (store) => store.valueReads,

  // SQLite cannot empty its log while a cursor reads from it, and then answers that it is busy: 1, or else 0.
  countOpenCursors: (store) => fromOutside(store, 'PRAGMA wal_checkpoint(TRUNCATE)')[0].busy,
}
