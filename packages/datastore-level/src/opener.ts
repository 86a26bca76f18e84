import type { Abilities } from '@stowage/interface-datastore'
import type { Database } from './database.js'
import { CORRUPTION, damaged, inUse, withSystemCode } from './level-errors.js'

/** What a store knows of its database before that is open. */
export interface Place {
  label: string
  abilities?: Abilities
  /** The folder of a LevelDB on disk. */
  path?: string
  /** Whether it is a LevelDB that the store makes itself. */
  isOwnLevelDb?: boolean
  /** Set for a LevelDB on disk. */
  flushLogs?(): Promise<void>
  /** Set for a LevelDB that the store makes itself. Rejects if any of its files is damaged. */
  check?(signal?: AbortSignal): Promise<void>
  diskUsage?(connection: { read<T>(work: (db: Database) => Promise<T>): Promise<T> }): Promise<number>
  origin(): Origin | Promise<Origin>
}

/** Where a store's database comes from, for as long as the store is open. */
export interface Origin {
  /** Set for a whole LevelDB on disk, which the store opens again after a failed write. */
  folder?: string
  /** Set for a LevelDB on disk that was passed in, or a sublevel of one: the database that others may write too. */
  shared?: Database
  open(): Promise<Database>
  /** Something to read from, after `open` has failed with this error. */
  standIn?(error: unknown): Promise<StandIn | undefined>
  /** Prepares a sound database that has been written to for closing. */
  settle?(db: Database): Promise<void>
  /** Comes before closing a database whose log could not be flushed. Rejects if closing it would lose writes. */
  rescue?(db: Database, failure: unknown): Promise<void>
  release?(): void
}

/** A database with the contents of one that cannot be opened, because opening writes. It is only for reading. */
export interface StandIn {
  db: Database
  close(): Promise<void>
}

/** A database of the caller's that is no LevelDB on disk. */
export function givenPlace(db: Database): Place {
  return { label: 'the level store', origin: () => ({ open: () => opened(db, undefined) }) }
}

/** Opens a database, and explains a failure in terms of its folder, if it has one. */
export async function opened(db: Database, path: string | undefined): Promise<Database> {
  try {
    await db.open()
    return db
  } catch (error) {
    let cause = ((error as Error).cause ?? error) as NodeJS.ErrnoException
    // A sublevel wraps its parent's failure once more.
    while (cause.code === 'LEVEL_DATABASE_NOT_OPEN' && cause.cause) cause = cause.cause as Error
    if (path !== undefined && cause.code === 'LEVEL_LOCKED') throw inUse(path, cause)
    if (path !== undefined && cause.code === CORRUPTION) throw damaged(path, cause)
    throw withSystemCode(cause)
  }
}
