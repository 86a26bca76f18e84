import { readdirSync, readFileSync, readlinkSync } from 'node:fs'
import { realpath, stat, symlink } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf, hasCode, unlessMissing } from '@stowage/datastore-core/internal'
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
  if (lockedFolders.has(folder) || descriptorsOf(join(folder, 'LOCK')).some(holdsLock)) throw inUse(path)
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
  if (descriptorsOf(lock).length > 0) throw inUse(path)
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

/**
 * Finds a database that another thread has open, or this one without a store. Its lock cannot be tried, since closing any
 * descriptor of the file frees it. But Linux lists the open files.
 */
function descriptorsOf(file: string): string[] {
  const all = unlessHidden(() => readdirSync('/proc/self/fd')) ?? []
  return all.filter((fd) => unlessHidden(() => readlinkSync(`/proc/self/fd/${fd}`)) === file)
}

/** A child process inherits LevelDB's descriptors, but not its lock. */
const holdsLock = (fd: string): boolean =>
  /^lock:.* POSIX /m.test(unlessHidden(() => readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8')) ?? '')

/** `undefined` if there is no /proc, the descriptor has been closed, or the permissions of Node or Deno forbid the look. */
function unlessHidden<T>(look: () => T): T | undefined {
  try {
    return look()
  } catch (error) {
    const isForbidden =
      hasCode(error, 'EACCES', 'ERR_ACCESS_DENIED') || (error as Error).name === 'NotCapable'
    if (isForbidden || hasCode(error, 'ENOENT')) return undefined
    throw error
  }
}
