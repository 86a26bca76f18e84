import { realpath, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { OpenFailedError } from '@stowage/interface-datastore'
import { findDamage } from './damage.js'
import { takeGoLock } from './go-lock.js'
import { damaged, inUse } from './level-errors.js'
import { makeFolder, unlessGone } from './level-folder.js'

// LevelDB's lock belongs to the process. It does not see a second path to one folder, and in refusing a second
// opening it frees the first one's lock. So a second opening is refused before LevelDB hears of it.
const heldFolders = new Set<string>()

export interface HeldFolder {
  /** The path without links. */
  folder: string
  release(): void
}

/** Keeps other stores and Go out of a folder, which is made if need be, however often its database is opened. */
export async function holdFolder(path: string): Promise<HeldFolder> {
  await makeFolder(path)
  const folder = await realpath(path)
  if ((await unlessGone(stat(join(path, 'SHARDING')))) !== undefined) {
    throw new OpenFailedError(
      `${path} is a flatfs store, not a LevelDB. Open it as flatfs, or choose another folder.`,
    )
  }
  if (heldFolders.has(folder)) throw inUse(path)
  heldFolders.add(folder)
  try {
    const freeGoLock = await takeGoLock(folder)
    if (freeGoLock === undefined)
      throw inUse(path, Object.assign(new Error('LOCK is held'), { code: 'LEVEL_LOCKED' }))
    return {
      folder,
      release() {
        heldFolders.delete(folder)
        freeGoLock()
      },
    }
  } catch (error) {
    heldFolders.delete(folder)
    throw error
  }
}

/** Rejects if LevelDB could lose data in opening this folder. */
export async function refuseUnsound(path: string, tableBytes: number): Promise<void> {
  // Looked at twice, because the files of a database that another process has open change under the reader.
  const damage = (await findDamage(path, tableBytes)) && (await findDamage(path, tableBytes))
  if (damage !== undefined) throw damaged(path, damage)
}
