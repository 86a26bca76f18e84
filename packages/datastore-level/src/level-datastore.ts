import { BaseDatastore, type Entry, type Scan, type Write } from '@stowage/datastore-core'
import { GroupCommit, Mutex } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  InvalidParametersError,
  Key,
  type StorageFolder,
} from '@stowage/interface-datastore'
import { Connection } from './connection.js'
import { Cursor } from './cursor.js'
import {
  AFTER_KEYS,
  BEFORE_KEYS,
  BINARY,
  bytesOf,
  compact,
  type Database,
  type Operation,
} from './database.js'
import { diskUsageAt, locationOf, salvage } from './locations.js'
import type { DatabaseLocation } from './opener.js'

/** LevelDB copies a batch and holds all of it in memory, so a group takes no more once it is this large. */
const GROUP_BYTES = 4 * 1024 * 1024

/** V8 keeps an array up to this size on its heap, and must allocate before native code reads it. A pooled copy is cheaper. */
const ON_HEAP_BYTES = 64

const deletes = (...names: string[]): Operation[] => names.map((name) => ({ name, value: null }))

/** Any database of the `abstract-level` family from version 2 on, whatever its default encodings. */
export interface LevelDatabase {
  readonly status: string
  readonly supports: object
  open(): Promise<void>
  close(): Promise<void>
}

export interface LevelOptions {
  /** Whether a write is flushed before it is acknowledged. With `false`, `sync()` flushes. The default is `true`. */
  sync?: boolean | undefined
}

/**
 * An ordered store with atomic batches: LevelDB in Node, and IndexedDB in a browser. Keys and values are stored as
 * they are, as in go-ds-leveldb.
 */
export class LevelDatastore extends BaseDatastore {
  readonly #location: DatabaseLocation
  readonly #isOnDisk: boolean
  readonly #writeOptions: typeof BINARY & { sync: boolean }
  readonly #mutex = new Mutex()
  /** One batch is written at a time. What arrives meanwhile joins the next, and shares its flush. */
  readonly #commits = new GroupCommit<Operation>({
    commit: (operations) => this.#connection.write((db) => this.#batch(db, operations)),
    schedule: (start) => this.#mutex.run(start),
    maxSize: GROUP_BYTES,
    sizeOf: ({ name, value }) => name.length + (value?.length ?? 0),
  })
  #opened: Connection | undefined

  /** Takes the path of a LevelDB or a name in IndexedDB, made if need be, or a database that it then opens and closes. */
  constructor(database: string | LevelDatabase, options: LevelOptions = {}) {
    // A repo hands its `readOnly` to the function that makes a store, which may pass it straight on.
    LevelDatastore.checkOptions('LevelDatastore', options, { sync: 'boolean', readOnly: 'boolean' })
    const { sync = true, readOnly } = options as LevelOptions & { readOnly?: boolean }
    if (readOnly) throw new InvalidParametersError('A LevelDB cannot be readOnly: opening one writes to it.')
    const location = locationOf(checkSource(database))
    super({ label: location.label, abilities: { ordered: true, atomicBatch: true, ...location.abilities } })
    this.#location = location
    this.#isOnDisk = location.flushLogs !== undefined
    this.#writeOptions = { ...BINARY, sync }
  }

  /** What `diskUsage` would give for the LevelDB at a path, without opening it. */
  static diskUsageAt(path: string): Promise<number> {
    return diskUsageAt(path)
  }

  /**
   * Makes the damaged LevelDB at a path open again, with every write that passes its checksum. A lost write or delete
   * brings back the value before it. Resolves to the folder that keeps the original files, or to `undefined` if the
   * database is sound. Rejects if it is in use, or if there is none.
   */
  static async salvage(path: string): Promise<{ backup: string } | undefined> {
    if (typeof path !== 'string' || path === '')
      throw new InvalidParametersError('LevelDatastore.salvage takes the path of a folder.')
    return await salvage(path)
  }

  get #connection(): Connection {
    return this.#opened as Connection
  }

  protected override async _open(): Promise<void> {
    this.#opened = await Connection.open(await this.#location.opener())
  }

  protected override _close(): Promise<void> {
    return this.#connection.close()
  }

  protected async _get(key: Key): Promise<Uint8Array | undefined> {
    const value = await this.#connection.read((db) => db.get(key.uint8Array(), BINARY))
    return value && this.#unshared(value)
  }

  protected override _has(key: Key): Promise<boolean> {
    const name = key.uint8Array()
    return this.#connection.read((db) =>
      db.supports.has ? db.has(name, BINARY) : db.get(name, BINARY).then((value) => value !== undefined),
    )
  }

  protected override _getSize(key: Key): Promise<number | undefined> {
    const name = key.uint8Array()
    return this.#connection.read(
      (db) => db.getSize?.(name) ?? db.get(name, BINARY).then((value) => value?.length),
    )
  }

  protected override async _getMany(keys: Key[]): Promise<Array<Uint8Array | undefined>> {
    const names = keys.map((key) => key.uint8Array())
    const values = await this.#connection.read((db) => db.getMany(names, BINARY))
    return values.map((value) => value && this.#unshared(value))
  }

  protected _put(key: Key, value: Uint8Array): Promise<void> {
    return this._write([{ key, value }])
  }

  protected _delete(key: Key): Promise<void> {
    return this._write([{ key, value: null }])
  }

  protected override _write(writes: Write[]): Promise<void> {
    return this.#commits.add(writes.map(({ key, value }) => ({ name: key.toString('latin1'), value })))
      .committed
  }

  /** LevelDB's chained batch takes a quarter of the time, but only with the default encodings, so not in a caller's database. */
  async #batch(db: Database, operations: Operation[]): Promise<void> {
    if (!this.#location.isOwnLevelDb) {
      const list = operations.map(({ name, value }) =>
        value === null
          ? ({ type: 'del', key: bytesOf(name) } as const)
          : ({ type: 'put', key: bytesOf(name), value: this.#unshared(value) } as const),
      )
      return await db.batch(list, this.#writeOptions)
    }
    const batch = db.batch()
    for (const { name, value } of operations) {
      if (value === null) batch.del(Buffer.from(name, 'latin1'))
      else batch.put(Buffer.from(name, 'latin1'), value.length <= ON_HEAP_BYTES ? Buffer.from(value) : value)
    }
    await batch.write(this.#writeOptions)
  }

  protected async *_iterate(scan: Scan): AsyncGenerator<Entry[]> {
    const { keysOnly } = scan
    const cursor = new Cursor(this.#connection, scan, this.#isOnDisk)
    try {
      for (;;) {
        const rows = await cursor.next()
        if (rows.length === 0) return
        yield rows
          // Another program may have stored a name with a trailing slash, which no key can reach.
          .filter(([name]) => name.length === 1 || name.at(-1) !== 0x2f)
          .map(([name, value]) => ({
            key: new Key(name),
            value: keysOnly ? undefined : this.#unshared(value),
          }))
      }
    } finally {
      await cursor.close()
    }
  }

  protected override async _sync(): Promise<void> {
    if (this.#writeOptions.sync) return
    const { flushLogs } = this.#location
    if (flushLogs !== undefined)
      return await this.#connection.flush(flushLogs, () => this.#commits.add(deletes(BEFORE_KEYS)).committed)
    // Another database can only be asked to flush along with a write.
    await this.#connection.write((db) => db.del(bytesOf(BEFORE_KEYS), { ...BINARY, ...{ sync: true } }))
  }

  protected override _diskUsage(): Promise<number> {
    return this.#location.diskUsage?.(this.#connection) as Promise<number>
  }

  protected override _storageFolders(): StorageFolder[] {
    return [{ path: this.#location.path as string, format: 'levelds' }]
  }

  /** Verifies the checksums of the manifest, the logs and every table in use. */
  protected override async _check({ signal }: AbortOptions): Promise<void> {
    await this.#location.check?.(signal)
  }

  /** Compacts the database, which drops deleted and overwritten values. */
  protected override async _collectGarbage(): Promise<void> {
    const connection = this.#connection
    // A compaction reads without checksums, and would give a damaged value a valid checksum.
    await this.#location.check?.()
    // LevelDB rewrites its deepest tables only to merge newer ones into them. So what is in memory is first
    // made a table, and then two deletes on either side of all keys make a newer one that overlaps everything.
    await connection.read(compact)
    await this.#commits.add(deletes(BEFORE_KEYS, AFTER_KEYS)).committed
    const earlierFailure = connection.lastFailure
    await connection.read((db) => compact(db, AFTER_KEYS))
    // Only a write shows whether the compaction has failed.
    await this.#commits.add(deletes(BEFORE_KEYS)).committed
    if (connection.lastFailure !== earlierFailure) throw connection.lastFailure
  }

  /**
   * A plain Uint8Array that is not shared with the database. LevelDB copies values on their way in and
   * out; a database in memory keeps and returns the very buffer.
   */
  #unshared(value: Uint8Array): Uint8Array {
    return this.#isOnDisk
      ? new Uint8Array(value.buffer, value.byteOffset, value.length)
      : new Uint8Array(value)
  }
}

function checkSource(database: string | LevelDatabase): string | Database {
  if (typeof database === 'string' && database !== '') return database
  if (typeof database === 'object' && typeof database?.supports === 'object')
    return database as unknown as Database
  throw new InvalidParametersError(
    'LevelDatastore takes the path of a folder, a name in a browser, or an abstract-level database.',
  )
}
