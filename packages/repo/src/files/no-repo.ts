// What a folder without a config is.
import { RepoNotInitializedError } from '../errors.js'
import { BACKUP_FOLDER, BLOCKS_STAMP } from './backup-names.js'
import { exists, pathIn } from './paths.js'

export async function isUnfinishedBackup(path: string): Promise<boolean> {
  const own = pathIn(path, BACKUP_FOLDER)
  return (await exists(own)) && !(await exists(pathIn(own, BLOCKS_STAMP)))
}

export async function noRepoAt(path: string): Promise<RepoNotInitializedError> {
  return new RepoNotInitializedError(path, await isUnfinishedBackup(path))
}
