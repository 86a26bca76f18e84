// A name is an entry in its folder, so a change of names survives a power cut only once that folder is flushed.
import { dirname } from 'node:path'
import { type Disk, missingPathError, runOne } from './disk.js'
import { localDisk, runOrThrow } from './local-disk.js'

export async function flushFile(path: string): Promise<void> {
  await runOrThrow({ op: 'flushFile', path })
}

/** Does nothing on Windows, or on a file system that has no way to flush a folder. */
export async function flushFolder(path: string): Promise<void> {
  await runOrThrow({ op: 'flushFolder', path })
}

/** Makes a folder and its parents where they are missing. `mode` is for the folder alone, before the umask. */
export async function makeFolderDurably(path: string, mode = 0o777, disk: Disk = localDisk): Promise<void> {
  const parent = dirname(path)
  let made = await runOne(disk, { op: 'mkdir', path, mode })
  if (made === null && parent !== path) {
    await makeFolderDurably(parent, 0o777, disk)
    made = await runOne(disk, { op: 'mkdir', path, mode })
  }
  if (made === null) throw missingPathError(parent)
  const [outcome] = made ? await disk.run([{ op: 'flushFolder', path: parent }]) : []
  if (!(outcome instanceof Error)) return
  // If the folder stayed, the next call would find it and take it for durable.
  await disk.run([{ op: 'rmdir', path }])
  throw outcome
}

/** Renames a file or a folder within its parent. */
export async function renameDurably(path: string, to: string): Promise<void> {
  await runOrThrow({ op: 'rename', path, to, replace: true })
  await flushFolder(dirname(to))
}

/** Removes a folder with all that it holds. */
export async function removeDurably(path: string): Promise<void> {
  await runOne(localDisk, { op: 'removeTree', path })
  await flushFolder(dirname(path))
}
