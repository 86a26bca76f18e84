import { copyFile, mkdtemp, readdir, rm, stat, symlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { codeOf } from '@stowage/datastore-core/internal'
import { refuseDamaged } from './damage.js'
import { CORRUPTION } from './level-errors.js'
import { inTemporaryFolder } from './level-folder.js'
import { currentManifest, isLog, isTable, numberOf, readManifest, tablesAmong } from './manifest.js'
import { newLevel, withLevel } from './new-level.js'
import type { ReadMirror } from './opener.js'

/**
 * Opens a read mirror on another file system, or resolves to `undefined` if none will take it.
 *
 * It holds the real folder's `fcntl` lock, through a link. Closing any database on that file frees the whole
 * process's lock, so the read mirror and the real database are never open together.
 */
export async function openReadMirror(folder: string): Promise<ReadMirror | undefined> {
  for (const parent of new Set([tmpdir(), '/dev/shm'])) {
    // The caller reports why the real database failed to open, which matters more than this failure.
    const mirror = await openWithin(parent, folder).catch(() => undefined)
    if (mirror !== undefined) return mirror
  }
  return undefined
}

async function openWithin(parent: string, folder: string): Promise<ReadMirror | undefined> {
  if ((await stat(parent)).dev === (await stat(folder)).dev) return undefined
  // Only its owner can enter a folder made in this way.
  const copy = await mkdtemp(join(parent, 'stowage-stand-in-'))
  const remove = (): Promise<void> => rm(copy, { recursive: true, force: true })
  try {
    // The real opening may have failed before its checks were through.
    await refuseDamaged(folder, 0)
    await symlink(join(folder, 'LOCK'), join(copy, 'LOCK'))
    await fillMirror(folder, copy)
    const db = newLevel(copy)
    await db.open()
    return { db, close: () => db.close().finally(remove) }
  } catch (error) {
    await remove()
    throw error
  }
}

/** Whether LevelDB finds damage in a database that has passed our checks. It opens a mirror, so nothing changes. */
export function isRefusedByLevelDb(folder: string): Promise<boolean> {
  return inTemporaryFolder(async (copy) => {
    await fillMirror(folder, copy)
    return await withLevel(copy, async () => false).catch(
      (error) => codeOf(error) === CORRUPTION || Promise.reject(error),
    )
  })
}

async function fillMirror(folder: string, copy: string): Promise<void> {
  const names = await readdir(folder)
  // The damage check has found that this is a database still to be made.
  if (!names.includes('CURRENT')) return
  const current = await currentManifest(folder)
  for (const name of ['CURRENT', current, ...names.filter(isLog)])
    await copyFile(join(folder, name), join(copy, name))
  // LevelDB never writes to a table in use. It may reuse the name of any other, and would write through a link.
  for (const { name } of tablesAmong(names, await readManifest(join(copy, current))))
    await symlink(join(folder, name), join(copy, name))
}

/**
 * Removes what failed openings and compactions have left in a sound database whose read mirror is open: tables
 * that the manifest has never listed, and empty logs after the one that it names. LevelDB does so only once it
 * has opened, for which it may need that very space.
 */
export async function removeLeftovers(folder: string): Promise<void> {
  const { everListed, log = Infinity } = await readManifest(join(folder, await currentManifest(folder)))
  for (const name of await readdir(folder)) {
    const path = join(folder, name)
    const isLeftover = isTable(name)
      ? !everListed?.has(numberOf(name))
      : isLog(name) && numberOf(name) > log && (await stat(path)).size === 0
    if (isLeftover) await rm(path)
  }
}
