import { codeOf, Turns } from '@stowage/datastore-core/internal'
import type { Database } from './database.js'
import { CORRUPTION, isFromCompaction, isLackOfSpace, isSystemError, withSystemCode } from './level-errors.js'
import type { Origin, StandIn } from './opener.js'

type Work<T> = (db: Database) => Promise<T>

/** One who keeps something of the database between calls. */
export interface Borrower {
  /** The database is about to close. */
  suspend(): Promise<void>
  /** This one serves the reads now, and nothing has been written to it yet. */
  resume(db: Database): void
}

/** Shared databases in which a write has failed since they were opened. */
const spoiled = new WeakMap<Database, unknown>()
/** The stores on a shared database write in turn. */
const writeTurns = new WeakMap<Database, Turns>()
/** And they flush in turn, because the system tells only one of two flushes of a failure. */
const flushTurns = new WeakMap<object, Turns>()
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
 * only reads, and is opened again before the next write. While that fails, a stand-in serves the reads.
 */
export class Connection {
  readonly borrowers = new Set<Borrower>()
  /** Grows whenever the contents may have changed. */
  version = 0
  /** Why a write last failed, even if it was then repeated with success. */
  lastFailure: unknown

  readonly #origin: Origin
  /** What serves reads. There is none during a reopening, or after one that failed without a stand-in. */
  #db: Database | undefined
  #standIn: StandIn | undefined
  #writable = false
  #reopening: Promise<void> | undefined

  private constructor(origin: Origin) {
    this.#origin = origin
  }

  static async open(origin: Origin): Promise<Connection> {
    const connection = new Connection(origin)
    try {
      await connection.#connect(isLackOfSpace)
    } catch (error) {
      if (connection.#db !== undefined) return connection
      origin.release?.()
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
    const { shared } = this.#origin
    if (shared === undefined) return this.#write(work)
    const turns = writeTurns.get(shared) ?? new Turns()
    writeTurns.set(shared, turns)
    return turns.take(() => this.#write(work))
  }

  async #write(work: Work<void>): Promise<void> {
    const { folder, shared } = this.#origin
    const isSpoiled = shared !== undefined && spoiled.has(shared)
    if (isSpoiled && folder === undefined) {
      const cause = spoiled.get(shared)
      const error = new Error(
        'a write in or beside this sublevel has failed, and only its owner can close and reopen the parent database',
        { cause },
      )
      throw codeOf(cause) === CORRUPTION ? Object.assign(error, { code: CORRUPTION }) : error
    }
    const wasWritable = this.#writable && !isSpoiled
    if (!wasWritable) await this.#reopen()
    try {
      await work(this.#db as Database)
      this.version++
    } catch (error) {
      this.#distrust(withSystemCode(error))
      if (wasWritable && !this.#writable && isFromCompaction(error)) return await this.#write(work)
      throw this.lastFailure
    }
  }

  /**
   * The system tells of a failed flush once, and then counts the data as written. So after one, `write` is called first.
   * Any write reopens the database, which puts the log's contents into a table.
   */
  flush(flushLogs: () => Promise<void>, write: () => Promise<void>): Promise<void> {
    const { shared } = this.#origin
    const turns = flushTurns.get(shared ?? this) ?? new Turns()
    flushTurns.set(shared ?? this, turns)
    return turns.take(async () => {
      if (failedFlushes.has(this.#identity)) await write()
      try {
        await flushLogs()
      } catch (error) {
        failedFlushes.set(this.#identity, error)
        shared?.once('open', () => failedFlushes.delete(shared))
        this.#distrust(error)
        throw error
      }
    })
  }

  get #identity(): unknown {
    return this.#origin.shared ?? this.#origin.folder
  }

  async #rescue(): Promise<void> {
    const failure = failedFlushes.get(this.#identity)
    if (failure !== undefined && this.#standIn === undefined && this.#db?.status === 'open')
      await this.#origin.rescue?.(this.#db, failure)
  }

  /** Keeps further writes from the log that is open now. */
  #distrust(failure: unknown): void {
    const { folder, shared } = this.#origin
    this.lastFailure = failure
    if (folder !== undefined) this.#writable = false
    if (shared === undefined) return
    spoiled.set(shared, failure)
    shared.once('closed', () => spoiled.delete(shared))
  }

  async close(): Promise<void> {
    try {
      await this.#rescue()
      if (this.#writable && this.version > 0) await this.#origin.settle?.(this.#db as Database)
    } finally {
      await this.#disconnect().finally(this.#origin.release)
    }
  }

  #reopen(): Promise<void> {
    this.#reopening ??= this.#rescue()
      .then(() => this.#disconnect())
      .then(() => this.#connect(isSystemError))
      .finally(() => {
        this.#reopening = undefined
      })
    return this.#reopening
  }

  /** Rejects unless the real database opens, whether a stand-in does or not. */
  async #connect(wantsStandIn: (error: unknown) => boolean): Promise<void> {
    try {
      this.#db = await this.#origin.open()
      this.#writable = true
      if (this.#origin.shared === undefined) failedFlushes.delete(this.#identity)
    } catch (error) {
      if (!wantsStandIn(error)) throw error
      this.#standIn = await this.#origin.standIn?.(error)
      this.#db = this.#standIn?.db
      throw error
    } finally {
      for (const borrower of this.borrowers) if (this.#db !== undefined) borrower.resume(this.#db)
    }
  }

  async #disconnect(): Promise<void> {
    const open = this.#standIn ?? this.#db
    // A write that found room may lie whole in the log although it failed, and then it appears on reopening.
    if (this.#standIn === undefined && !isLackOfSpace(this.lastFailure)) this.version++
    this.#db = undefined
    this.#standIn = undefined
    this.#writable = false
    await Promise.all([...this.borrowers].map((borrower) => borrower.suspend()))
    await open?.close()
  }
}
