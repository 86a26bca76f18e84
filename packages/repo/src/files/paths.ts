import { constants } from 'node:fs'
import { lstat, open, stat } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { hasCode } from '@stowage/datastore-core/internal'
import { localDisk } from '@stowage/disk/internal'
import { OpenFailedError } from '@stowage/interface-datastore'

export { freeBytesAt, makeFolderDurably as makeFolder } from '@stowage/disk/internal'

export const locate = (path: string): string => resolve(path)
/** The path of a name in a folder. */
export const pathIn = (folder: string, name: string): string => join(folder, name)
/** The same for a path from the spec, which may be absolute. */
export const pathFrom = (folder: string, path: string): string => resolve(folder, path)

/** A link counts even if its target is gone: that is a failure for its reader to report, not an absence. */
export async function exists(path: string): Promise<boolean> {
  try {
    await lstat(path)
    return true
  } catch (cause) {
    if (hasCode(cause, 'ENOENT', 'ENOTDIR')) return false
    throw new OpenFailedError(
      `Cannot reach ${path}: ${(cause as Error).message}. Check the path and its permissions.`,
      { cause },
    )
  }
}

function isFolder(path: string): Promise<boolean> {
  return stat(path).then(
    (found) => found.isDirectory(),
    () => false,
  )
}

/** Whether a repo's folder exists. Anything else in its place is an error. */
export async function hasRepoFolder(path: string): Promise<boolean> {
  // In this order, a folder that another process is making is never taken for something else.
  if (!(await exists(path))) return false
  if (await isFolder(path)) return true
  throw new OpenFailedError(
    `${path} is a file or a broken link, not a folder. Give the path of a repo's folder.`,
  )
}

/** A folder and its parents, innermost first, as far as they do not exist. */
export async function missingFolders(path: string): Promise<string[]> {
  return dirname(path) === path || (await exists(path))
    ? []
    : [path, ...(await missingFolders(dirname(path)))]
}

/** Undoes the making of `missingFolders`, as far as it can. Only the first may have contents, and only if that is said. */
export async function removeFolders(folders: string[], withContents = false): Promise<void> {
  for (const [at, folder] of folders.entries())
    await Promise.allSettled([
      localDisk.run([{ op: withContents && at === 0 ? 'removeTree' : 'rmdir', path: folder }]),
    ])
}

/** Gives fewer bytes where the file ends. A pipe in the file's place fails, and does not block. */
export async function readPart(path: string, offset: number, length: number): Promise<Uint8Array> {
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK)
  try {
    const { buffer, bytesRead } = await file.read(new Uint8Array(length), 0, length, offset)
    return buffer.subarray(0, bytesRead)
  } finally {
    await file.close()
  }
}
