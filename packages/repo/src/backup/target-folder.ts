// Where a backup may be made, and the taking of that folder.
import { dirname, join } from 'node:path'
import { diagnosisOf, hasCode, printable } from '@stowage/datastore-core/internal'
import { makeFolderDurably } from '@stowage/disk/internal'
import { InvalidParametersError, LockExistsError } from '@stowage/interface-datastore'
import { BACKUP_FOLDER } from '../files/backup-names.js'
import { exists } from '../files/paths.js'
import { type RepoLocation, RepoResources } from '../resources/repo-resources.js'

/** Rejects if the folder lies in any repo or backup, by its given or its real path, or if its parent is missing. */
export async function refuseWrongPlace(path: string, realPath: string): Promise<void> {
  const refusal = (text: string): Error => new InvalidParametersError(printable(text))
  for (const folder of new Set([realPath, path].flatMap(foldersAbove)))
    for (const sign of ['datastore_spec', BACKUP_FOLDER])
      if (await exists(join(folder, sign)))
        throw refusal(`${path} lies in the repo or backup at ${folder}. Choose a folder outside it.`)
  if (!(await exists(dirname(path))))
    throw refusal(
      `Cannot back up to ${path}: there is no folder ${dirname(path)}. Check that its disk is mounted, or make that folder first.`,
    )
}

const foldersAbove = (path: string): string[] =>
  dirname(path) === path ? [] : [dirname(path), ...foldersAbove(dirname(path))]

/** Makes the folder if need be, and holds its lock during some work. */
export async function inTarget<T>(to: RepoLocation, work: (target: RepoResources) => Promise<T>): Promise<T> {
  await makeFolderDurably(to.path, 0o700)
  const lock = async (path: string) =>
    await to.lock.lock(path).catch((cause) => {
      if (!hasCode(cause, 'ERR_LOCK_EXISTS')) throw cause
      throw new LockExistsError(
        `${diagnosisOf(cause).problem} Another backup into that folder may be running: let it finish. Otherwise the folder is in use as a repo.`,
        { cause },
      )
    })
  return await RepoResources.during({ ...to, lock: { ...to.lock, lock } }, false, work)
}
