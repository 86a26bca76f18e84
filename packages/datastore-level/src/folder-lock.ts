import { readdir, readlink, realpath, stat, symlink } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf, unlessMissing } from '@stowage/datastore-core/internal'
import { makeFolderDurably, takeGoLock } from '@stowage/disk/internal'
import { inUse } from './level-errors.js'
import { inTemporaryFolder } from './level-folder.js'
import { withLevel } from './new-level.js'
import { refuseOtherStore } from './other-stores.js'

// LevelDB's lock belongs to the process. It does not see a second path to one folder, and in refusing a second
// opening it frees the first one's lock. So a second opening is refused here, before it reaches LevelDB.
const lockedFolders = new Set<string>()

export interface LockedFolder {
  /** The path without links. */
  folder: string
  release(): void
}

/** Keeps other stores and Go out of a folder until `release`, also while its database is reopened. Makes a missing folder. */
export async function lockFolder(path: string): Promise<LockedFolder> {
  // Asked first, so that opening an existing database starts no disk thread.
  if ((await unlessMissing(stat(path))) === undefined) await makeFolderDurably(path)
  const folder = await realpath(path)
  await refuseOtherStore(path)
  if (lockedFolders.has(folder)) throw inUse(path)
  lockedFolders.add(folder)
  try {
    const freeGoLock = await takeGoLock(folder)
    if (freeGoLock === undefined)
      throw inUse(path, Object.assign(new Error('LOCK is held'), { code: 'LEVEL_LOCKED' }))
    return {
      folder,
      release() {
        lockedFolders.delete(folder)
        freeGoLock()
      },
    }
  } catch (error) {
    lockedFolders.delete(folder)
    throw error
  }
}

/** Keeps every program out of a database without opening it, or rejects if one has it open. */
export async function whileClosed<T>(path: string, work: () => Promise<T>): Promise<T> {
  const lock = join(await realpath(path), 'LOCK')
  if (await isOpenInThisProcess(lock)) throw inUse(path)
  const { release } = await lockFolder(path)
  try {
    // Node cannot take LevelDB's `fcntl` lock, so an empty database takes it, through a link.
    return await inTemporaryFolder(async (empty) => {
      await symlink(lock, join(empty, 'LOCK'))
      return await withLevel(empty, work)
    })
  } catch (error) {
    throw codeOf(error) === 'LEVEL_LOCKED' ? inUse(path, error) : error
  } finally {
    release()
  }
}

/** Finds a database that this process has opened without a store. No lock shows that, but Linux lists the open files. */
async function isOpenInThisProcess(file: string): Promise<boolean> {
  for (const fd of (await unlessMissing(readdir('/proc/self/fd'))) ?? [])
    if ((await unlessMissing(readlink(`/proc/self/fd/${fd}`))) === file) return true
  return false
}
