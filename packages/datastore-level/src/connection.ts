import { codeOf, Mutex } from '@stowage/datastore-core/internal'
import type { Database } from './database.js'
import { CORRUPTION, isLackOfSpace, isSystemError } from './level-errors.js'
import { isFromCompaction, withSystemCode } from './level-messages.js'
import type { Opener, ReadMirror } from './opener.js'

type Work<T> = (db: Database) => Promise<T>

/** A cursor, which keeps an iterator between calls and so has to hear when the database is reopened. */
export interface Suspendable {
  /** The database is about to close. */
  suspend(): Promise<void>
  /** `db` serves the reads from here on, and nothing has been written to it yet. */
  resume(db: Database): void
}

/** Shared databases in which a write has failed since they were opened. */
const failedWrites = new WeakMap<Database, unknown>()
/** The stores on a shared database write in turn. */
const writeMutexes = new WeakMap<Database, Mutex>()
/** The stores on a shared database also flush in turn, because the system tells only one of two flushes of a failure. */
const flushMutexes = new WeakMap<object, Mutex>()
/** The folders and shared databases whose logs have failed to be flushed, and have not been rewritten by an opening. */
const failedFlushes = new Map<unknown, unknown>()

function rethrow(error: unknown): never {
  throw withSystemCode(error)
}

/**
 * An open database that outlives failures.
 *
 * After a failed append LevelDB goes on with a misaligned log, and loses the later writes when it next opens.
 * After a failed flush or compaction it refuses all writes. So a database in which a write has failed serves
 * only reads, and is opened again before the next write. While that fails, a read mirror serves the reads.
 */
export class Connection {
  readonly cursors = new Set<Suspendable>()
  /** Grows whenever the contents may have changed. */
  version = 0
  /** Why a write last failed, even if it was then repeated with success. */
  lastFailure: unknown

  readonly #opener: Opener
  /** What serves reads. There is none during a reopening, or after one that failed without a read mirror. */
  #db: Database | undefined
  #mirror: ReadMirror | undefined
  #writable = false
  #reopening: Promise<void> | undefined

  private constructor(opener: Opener) {
    this.#opener = opener
  }

  static async open(opener: Opener): Promise<Connection> {
    const connection = new Connection(opener)
    try {
      await connection.#connect(isLackOfSpace)
    } catch (error) {
      if (connection.#db !== undefined) return connection
      opener.release?.()
      throw error
    }
    return connection
  }

  /** `work` has to make its call at once, since closing waits only for calls that have been made. */
  read<T>(work: Work<T>): Promise<T> {
    if (this.#db !== undefined) return work(this.#db).catch(rethrow)
    return this.#reopen().then(
      () => this.read(work),
      (error) => (this.#db === undefined ? Promise.reject(error) : this.read(work)),
    )
  }

  /** The caller makes one write at a time, so that none is in flight beside one that fails. */
  write(work: Work<void>): Promise<void> {
    const { shared } = this.#opener
    if (shared === undefined) return this.#write(work)
    const mutex = writeMutexes.get(shared) ?? new Mutex()
    writeMutexes.set(shared, mutex)
    return mutex.run(() => this.#write(work))
  }

  async #write(work: Work<void>): Promise<void> {
    const { folder, shared } = this.#opener
    const hasFailedWrite = shared !== undefined && failedWrites.has(shared)
    if (hasFailedWrite && folder === undefined) {
      const cause = failedWrites.get(shared)
      const error = new Error(
        'a write in or beside this sublevel has failed, and only its owner can close and reopen the parent database',
        { cause },
      )
      throw codeOf(cause) === CORRUPTION ? Object.assign(error, { code: CORRUPTION }) : error
    }
    const wasWritable = this.#writable && !hasFailedWrite
    if (!wasWritable) await this.#reopen()
    try {
      await work(this.#db as Database)
      this.version++
    } catch (error) {
      this.#stopWrites(withSystemCode(error))
      if (wasWritable && !this.#writable && isFromCompaction(error)) return await this.#write(work)
      throw this.lastFailure
    }
  }

  /**
   * The system tells of a failed flush once, and then counts the data as written, so a second flush proves nothing.
   * After a failure `write` is therefore called first: it reopens the database, which rewrites the log as a table.
   */
  flush(flushLogs: () => Promise<void>, write: () => Promise<void>): Promise<void> {
    const { shared } = this.#opener
    const mutex = flushMutexes.get(shared ?? this) ?? new Mutex()
    flushMutexes.set(shared ?? this, mutex)
    return mutex.run(async () => {
      if (failedFlushes.has(this.#identity)) await write()
      try {
        await flushLogs()
      } catch (error) {
        failedFlushes.set(this.#identity, error)
        shared?.once('open', () => failedFlushes.delete(shared))
        this.#stopWrites(error)
        throw error
      }
    })
  }

  get #identity(): unknown {
    return this.#opener.shared ?? this.#opener.folder
  }

  async #saveUnflushed(): Promise<void> {
    const failure = failedFlushes.get(this.#identity)
    if (failure !== undefined && this.#mirror === undefined && this.#db?.status === 'open')
      await this.#opener.saveUnflushed?.(this.#db, failure)
  }

  /** Keeps further writes from the log that is open now. */
  #stopWrites(failure: unknown): void {
    const { folder, shared } = this.#opener
    this.lastFailure = failure
    if (folder !== undefined) this.#writable = false
    if (shared === undefined) return
    failedWrites.set(shared, failure)
    shared.once('closed', () => failedWrites.delete(shared))
  }

  async close(): Promise<void> {
    try {
      await this.#saveUnflushed()
      if (this.#writable && this.version > 0) await this.#opener.beforeClose?.(this.#db as Database)
    } finally {
      await this.#disconnect().finally(this.#opener.release)
    }
  }

  #reopen(): Promise<void> {
    this.#reopening ??= this.#saveUnflushed()
      .then(() => this.#disconnect())
      .then(() => this.#connect(isSystemError))
      .finally(() => {
        this.#reopening = undefined
      })
    return this.#reopening
  }

  /** Rejects unless the real database opens, whether a read mirror does or not. */
  async #connect(wantsMirror: (error: unknown) => boolean): Promise<void> {
    try {
      this.#db = await this.#opener.open()
      this.#writable = true
      if (this.#opener.shared === undefined) failedFlushes.delete(this.#identity)
    } catch (error) {
      if (!wantsMirror(error)) throw error
      this.#mirror = await this.#opener.openMirror?.(error)
      this.#db = this.#mirror?.db
      throw error
    } finally {
      for (const cursor of this.cursors) if (this.#db !== undefined) cursor.resume(this.#db)
    }
  }

  async #disconnect(): Promise<void> {
    const open = this.#mirror ?? this.#db
    // A write that found room may lie whole in the log although it failed, and then it appears on reopening.
    if (this.#mirror === undefined && !isLackOfSpace(this.lastFailure)) this.version++
    this.#db = undefined
    this.#mirror = undefined
    this.#writable = false
    await Promise.all([...this.cursors].map((cursor) => cursor.suspend()))
    await open?.close()
  }
}
