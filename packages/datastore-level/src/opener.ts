import type { Abilities } from '@stowage/interface-datastore'
import type { Database } from './database.js'
import { CORRUPTION, damaged, inUse } from './level-errors.js'
import { withSystemCode } from './level-messages.js'

/** What a store knows of its database before that is open. */
export interface DatabaseLocation {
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
  opener(): Opener | Promise<Opener>
}

/** Opens a store's database, and opens it again after a failure, for as long as the store is open. */
export interface Opener {
  /** Set for a whole LevelDB on disk, which the store opens again after a failed write. */
  folder?: string
  /** Set for a LevelDB on disk that was passed in, or a sublevel of one: the root database, which others may write to as well. */
  shared?: Database
  open(): Promise<Database>
  /** Opens a mirror to read from, after `open` has failed with this error. */
  openMirror?(error: unknown): Promise<ReadMirror | undefined>
  /** Runs before a database is closed, if it has been written to and no write has failed. */
  beforeClose?(db: Database): Promise<void>
  /** Runs before a database is closed, if its log could not be flushed. Rejects if closing would lose writes. */
  saveUnflushed?(db: Database, failure: unknown): Promise<void>
  release?(): void
}

/** A read-only copy on another file system. It serves reads while the real LevelDB, whose opening writes, cannot open. */
export interface ReadMirror {
  db: Database
  close(): Promise<void>
}

/** A database of the caller's that is no LevelDB on disk. */
export function givenLocation(db: Database): DatabaseLocation {
  return { label: 'the level store', opener: () => ({ open: () => opened(db, undefined) }) }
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
