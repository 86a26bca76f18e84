import { codeOf } from '@stowage/datastore-core/internal'
import { loadAddon, requireDescriptors } from '@stowage/disk/internal'
import { OpenFailedError } from '@stowage/interface-datastore'
import type { Level } from 'level'
import { BINARY, type Database } from './database.js'

/** LevelDB needs five to open. The rest is for what the application takes in the meantime. */
const SPARE_DESCRIPTORS = 12

let level: { Level: typeof Level } | undefined

/** LevelDB passes over a log that it has no descriptor for, and deletes it if it then gets some for the rest. */
export function requireRoomToOpen(): void {
  requireDescriptors(SPARE_DESCRIPTORS, 'LevelDB')
}

/** A database that starts to open at once. */
export function newLevel(folder: string): Database {
  requireRoomToOpen()
  try {
    level ??= loadAddon<{ Level: typeof Level }>('level', import.meta.url)
  } catch (cause) {
    if (codeOf(cause) !== 'MODULE_NOT_FOUND') throw cause
    throw new OpenFailedError(
      `The LevelDB at ${folder} needs the package level, which has native code and cannot be bundled. ` +
        'Install it beside the bundle: npm install level@10',
      { cause },
    )
  }
  return new level.Level(folder, BINARY) as unknown as Database
}

/** Opens a database for the time of some work. A failure to open rejects with LevelDB's own error. */
export async function withLevel<T>(folder: string, work: (db: Database) => Promise<T>): Promise<T> {
  const db = newLevel(folder)
  await db.open().catch((error: Error) => Promise.reject(error.cause ?? error))
  try {
    return await work(db)
  } finally {
    await db.close()
  }
}
