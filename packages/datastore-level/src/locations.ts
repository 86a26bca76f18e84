import { resolve } from 'node:path'
import { codeOf, unlessMissing } from '@stowage/datastore-core/internal'
import { OperationFailedError } from '@stowage/interface-datastore'
import { findDamage, hasWholeLogs } from './damage.js'
import { compact, type Database } from './database.js'
import { holdFolder, refuseUnsound } from './folder-lock.js'
import { damaged, isLackOfSpace } from './level-errors.js'
import { flushLogs, folderSize } from './level-folder.js'
import { newLevel, requireRoomToOpen } from './new-level.js'
import { givenPlace, type Origin, opened, type Place, type StandIn } from './opener.js'
import { openStandIn, removeLeftovers } from './read-mirror.js'

export { salvage } from './salvage.js'

/** How much of the tables is checked when a store opens. It bounds the time that opening takes. */
const CHECKED_TABLE_BYTES = 32 * 1024 * 1024

export const diskUsageAt: (path: string) => Promise<number> = folderSize

export function placeOf(source: string | Database): Place {
  const isOwn = typeof source === 'string'
  const path = isOwn ? resolve(source) : folderOf(source)
  if (path === undefined) return givenPlace(source as Database)
  return {
    label: `the LevelDB at ${path}`,
    abilities: { diskUsage: true, collectGarbage: isOwn, check: isOwn, storageFolders: true },
    path,
    isOwnLevelDb: isOwn,
    flushLogs: () => flushLogs(path),
    check: isOwn ? (signal) => checkFolder(path, signal) : undefined,
    diskUsage: () => folderSize(path),
    origin: () => (isOwn ? originAt(path) : originOf(source, path)),
  }
}

/** Verifies every checksum of the LevelDB in a folder, which may be open. */
export async function checkFolder(path: string, signal?: AbortSignal): Promise<void> {
  const damage = await findDamage(path, Infinity, signal)
  if (damage !== undefined) throw damaged(path, damage, OperationFailedError)
}

async function originAt(path: string): Promise<Origin> {
  const { folder, release } = await holdFolder(path)
  let tableBytes = CHECKED_TABLE_BYTES
  return {
    folder,
    release,
    async open() {
      await refuseUnsound(path, tableBytes)
      tableBytes = 0
      return opened(newLevel(folder), path)
    },
    standIn: (error) => standInFor(folder, error),
    // A log that has been cut short or zeroed looks like a crash, while the loss of a table shows. The next
    // opening would make the same table, and if this fails the log stays.
    settle: compact,
    rescue: (db, failure) => rescue(folder, db, failure),
  }
}

function originOf(db: Database, path: string): Origin {
  const shared = rootOf(db)
  if (shared !== db) return { shared, open: () => opened(db, path) }
  return {
    folder: path,
    shared,
    async open() {
      // A new database has begun to open by itself, and it is too late to look.
      if (db.status === 'closed') {
        await unlessMissing(refuseUnsound(path, 0))
        requireRoomToOpen()
      }
      return opened(db, path)
    },
    standIn: (error) => standInFor(path, error),
    rescue: (db, failure) => rescue(path, db, failure),
  }
}

/**
 * The system may have dropped the part of the log that it failed to write, which would then look like a crash. So the
 * writes go from memory into a table, which removes the log. If that fails too, the log has to be whole still.
 */
async function rescue(folder: string, db: Database, cause: unknown): Promise<void> {
  await compact(db)
  if (await hasWholeLogs(folder)) return
  const message =
    'a flush has failed, and the writes since the last sync() are lost on the disk. Close the store, open it, and write them again'
  throw Object.assign(new Error(message, { cause }), { code: codeOf(cause) })
}

async function standInFor(folder: string, error: unknown): Promise<StandIn | undefined> {
  const standIn = await openStandIn(folder)
  // Leftovers that stay do no harm, and LevelDB removes them when it opens.
  if (standIn !== undefined && isLackOfSpace(error)) await Promise.allSettled([removeLeftovers(folder)])
  return standIn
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
