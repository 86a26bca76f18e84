import { lstat, mkdir, rm, rmdir, stat, statfs } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import { OpenFailedError } from '@stowage/interface-datastore'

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

async function isFolder(path: string): Promise<boolean> {
  return (
    (await exists(path)) &&
    (await stat(path).then(
      (found) => found.isDirectory(),
      () => false,
    ))
  )
}

/** Whether a repo's folder exists. Anything else in its place is an error. */
export async function hasRepoFolder(path: string): Promise<boolean> {
  if (await isFolder(path)) return true
  if (!(await exists(path))) return false
  throw new OpenFailedError(
    `${path} is a file or a broken link, not a folder. Give the path of a repo's folder.`,
  )
}

export async function makeFolder(path: string): Promise<void> {
  await mkdir(path, { recursive: true })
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
      withContents && at === 0 ? rm(folder, { recursive: true, force: true }) : rmdir(folder),
    ])
}

/** What can be written at a path. A repo with a root of the caller's may have no folder. */
export async function freeBytesAt(path: string): Promise<number> {
  const disk = dirname(path) === path ? await statfs(path) : await unlessMissing(statfs(path))
  return disk === undefined ? freeBytesAt(dirname(path)) : disk.bavail * disk.bsize
}
