import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { InvalidRepoVersionError } from '../errors.js'
import { noRepoAt } from './no-repo.js'
import type { RootAccess, RootFiles } from './root-files.js'

/** Kubo's versions 12 to 18 differ only in config fields that do not concern storage. */
const OLDEST_VERSION = 12
export const CURRENT_VERSION = 18
const SUPPORTED = `Stowage opens versions ${OLDEST_VERSION} to ${CURRENT_VERSION}`

export interface RepoVersion {
  get(): Promise<number>
  /** Changes the number alone. It migrates nothing. */
  set(version: number): Promise<void>
}

export function repoVersion(root: RootAccess): RepoVersion {
  return {
    get: () => root.read(readVersion),
    async set(version) {
      if (!Number.isSafeInteger(version) || version < 0) {
        throw new InvalidParametersError(`A repo version is a whole number, not ${quote(version)}.`)
      }
      await root.write((files) => writeVersion(files, version))
    },
  }
}

export function writeVersion(files: RootFiles, version: number): Promise<void> {
  return files.write('version', `${version}\n`)
}

export async function readVersion(files: RootFiles): Promise<number> {
  const text = await files.text('version')
  if (text !== undefined && /^\d{1,9}$/.test(text)) return Number(text)
  if (!(await files.has('config'))) throw await noRepoAt(files.repoPath)
  const found =
    text === undefined ? 'is missing' : text === '' ? 'is empty' : `holds ${quote(text)}, not a number`
  throw new InvalidRepoVersionError(
    `${files.pathOf('version')} ${found}. ${SUPPORTED}. Restore the file from a backup, or write the version ` +
      'of the program that last opened the repo into it (ipfs version --repo).',
  )
}

export async function checkVersion(files: RootFiles): Promise<void> {
  const version = await readVersion(files)
  if (version >= OLDEST_VERSION && version <= CURRENT_VERSION) return
  const advice =
    version < OLDEST_VERSION
      ? 'Upgrade the repo with Kubo (ipfs repo migrate).'
      : `Use a newer Stowage, or take the repo back with Kubo (ipfs repo migrate --to=${CURRENT_VERSION} --allow-downgrade).`
  throw new InvalidRepoVersionError(
    `Repo ${files.repoPath} has version ${version}, but ${SUPPORTED}. ${advice} Editing the version file converts nothing.`,
  )
}
