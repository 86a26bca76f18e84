import { resolve } from 'node:path'
import { codeOf, unlessMissing } from '@stowage/datastore-core/internal'
import { OperationFailedError } from '@stowage/interface-datastore'
import { findDamage, hasWholeLogs, refuseDamaged } from './damage.js'
import { compact, type Database } from './database.js'
import { lockFolder } from './folder-lock.js'
import { damaged, isLackOfSpace } from './level-errors.js'
import { flushLogs, folderSize } from './level-folder.js'
import { newLevel, requireRoomToOpen } from './new-level.js'
import { type DatabaseLocation, givenLocation, type Opener, opened, type ReadMirror } from './opener.js'
import { openReadMirror, removeLeftovers } from './read-mirror.js'

export { salvage } from './salvage.js'

/** How much of the tables is checked when a store opens. It bounds the time that opening takes. */
const CHECKED_TABLE_BYTES = 32 * 1024 * 1024

export const diskUsageAt: (path: string) => Promise<number> = folderSize

export function locationOf(source: string | Database): DatabaseLocation {
  const isOwn = typeof source === 'string'
  const path = isOwn ? resolve(source) : folderOf(source)
  if (path === undefined) return givenLocation(source as Database)
  return {
    label: `the LevelDB at ${path}`,
    abilities: { diskUsage: true, collectGarbage: isOwn, check: isOwn, storageFolders: true },
    path,
    isOwnLevelDb: isOwn,
    flushLogs: () => flushLogs(path),
    check: isOwn ? (signal) => checkFolder(path, signal) : undefined,
    diskUsage: () => folderSize(path),
    opener: () => (isOwn ? openerAt(path) : openerOf(source, path)),
  }
}

/** Verifies every checksum of the LevelDB in a folder, which may be open. */
export async function checkFolder(path: string, signal?: AbortSignal): Promise<void> {
  const damage = await findDamage(path, Infinity, signal)
  if (damage !== undefined) throw damaged(path, damage, OperationFailedError)
}

async function openerAt(path: string): Promise<Opener> {
  const { folder, release } = await lockFolder(path)
  let tableBytes = CHECKED_TABLE_BYTES
  return {
    folder,
    release,
    async open() {
      await refuseDamaged(path, tableBytes)
      tableBytes = 0
      return opened(newLevel(folder), path)
    },
    openMirror: (error) => readMirrorFor(folder, error),
    // The log is turned into a table, because later damage to a table can be detected, while a log that is cut short
    // looks like a crash. The next opening would make the same table anyway. If the compaction fails, the log stays.
    beforeClose: compact,
    saveUnflushed: (db, failure) => saveUnflushed(folder, db, failure),
  }
}

function openerOf(db: Database, path: string): Opener {
  const shared = rootOf(db)
  if (shared !== db) return { shared, open: () => opened(db, path) }
  return {
    folder: path,
    shared,
    async open() {
      // A newly constructed database has begun to open by itself, so only a closed one can be checked first.
      if (db.status === 'closed') {
        await unlessMissing(refuseDamaged(path, 0))
        requireRoomToOpen()
      }
      return opened(db, path)
    },
    openMirror: (error) => readMirrorFor(path, error),
    saveUnflushed: (db, failure) => saveUnflushed(path, db, failure),
  }
}

/**
 * The system may have dropped the part of the log that it failed to write, which would then look like a crash. So the
 * writes go from memory into a table, which removes the log. If that fails too, this rejects unless the log is whole.
 */
async function saveUnflushed(folder: string, db: Database, cause: unknown): Promise<void> {
  await compact(db)
  if (await hasWholeLogs(folder)) return
  const message =
    'a flush has failed, and the writes since the last sync are lost on the disk. Close the store, open it, and write them again'
  throw Object.assign(new Error(message, { cause }), { code: codeOf(cause) })
}

async function readMirrorFor(folder: string, error: unknown): Promise<ReadMirror | undefined> {
  const mirror = await openReadMirror(folder)
  // Leftovers that stay do no harm, and LevelDB removes them when it opens.
  if (mirror !== undefined && isLackOfSpace(error)) await Promise.allSettled([removeLeftovers(folder)])
  return mirror
}

/** The database that a sublevel belongs to, or the database itself. */
function rootOf(db: Database): Database {
  return (db as { db?: Database }).db ?? db
}

/** The folder of a LevelDB, or of the one that a sublevel belongs to. */
function folderOf(database: Database): string | undefined {
  const { location, supports } = rootOf(database) as Database & { location?: string }
  return location !== undefined && supports.additionalMethods.compactRange ? resolve(location) : undefined
}
