// What copyTo does about all in a repo's folder that no store holds.
import { readdir } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import { diagnosisOf } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  supports,
} from '@stowage/interface-datastore'
import { BACKUP_FOLDER, BACKUP_RECORD } from '../files/backup-names.js'
import { exists, missingFolders } from '../files/paths.js'
import { ROOT_FILES } from '../files/root-files.js'
import { LOCK_NAMES } from '../lock/fs-lock.js'
import type { OpenStores, RepoLocation } from '../resources/repo-resources.js'
import { FOLDER_KINDS, type FolderLeaf, isReadOnlyKind, type Leaf } from '../stores/store-kinds.js'
import { folderWithStrays, othersFiles } from './convert-checks.js'
import { folderAt, PROVIDER_KEYSTORE } from './convert-plan.js'
import type { LeftOut } from './copy.js'
import { copyFiles } from './copy-files.js'
import { isWithin, liesIn } from './folders.js'

export const FILE_STORES = ['keys', 'keystore', 'damaged'] as const
/** Where the stores' writes wait until they are whole. */
const STAGING = '.stowage-temp'
/** At the top of a repo, these belong to the running process or to the folder, and no copy has them. */
export const NEVER_COPIED = [...LOCK_NAMES, STAGING, BACKUP_FOLDER, BACKUP_RECORD]
const NOT_IN_STORE = 'It lies in the folder of a store, but no key leads to it.'

export interface OpenSource {
  location: RepoLocation
  leaves: Map<string, Leaf>
  stores: OpenStores & { root: Datastore; damaged: Datastore | undefined }
}

/** Also of a folder that has not been made yet. */
export async function realPathOf(location: RepoLocation): Promise<string> {
  const outermost = (await missingFolders(location.path)).at(-1)
  const existing = outermost === undefined ? location.path : dirname(outermost)
  return join(await folderAt(location, existing), relative(existing, location.path))
}

/** A store would take the files of a repo in its folder for its own. */
export async function refuseTargetInStore(
  from: RepoLocation,
  leaves: Map<string, Leaf>,
  to: RepoLocation,
): Promise<void> {
  const target = await realPathOf(to)
  for (const folder of [...from.backends.foldersOf(leaves), 'damaged']) {
    const store = await folderAt(from, folder)
    if (!isWithin(target, store)) continue
    throw new InvalidParametersError(
      `${to.path} lies in ${store}, which is a store of the repo to copy. Choose another folder.`,
    )
  }
}

/** Copies what Kubo and others keep beside the stores, and gives all that the copy lacks. */
export async function copyRest(
  source: OpenSource,
  to: RepoLocation,
  { signal }: AbortOptions,
): Promise<LeftOut[]> {
  const { location, stores } = source
  const leftOut: LeftOut[] = []
  const leaveOut = (path: string, reason: string): void => void leftOut.push({ path, reason })
  const from = await folderAt(location, '.')
  const copied = await storeFolders(source, from)
  for await (const path of straysIn(source, copied)) leaveOut(path, NOT_IN_STORE)
  const strays = await straysInShards(stores.blocks, { signal })
  if (strays !== undefined) leftOut.push(strays)
  if (!location.backends.rootIsFolder) return leftOut

  const names: string[] = []
  const inRoot = await namesOfKeys(stores.root)
  for (const name of (await readdir(from)).sort()) {
    const path = join(from, name)
    if ([...ROOT_FILES, ...NEVER_COPIED].includes(name) || copied.has(path)) continue
    if (name === PROVIDER_KEYSTORE && isReadOnlyKind(source.leaves.get('/'))) continue
    const reason = whyLeftOut(name)
    if (reason !== undefined) leaveOut(path, reason)
    else if (to.backends.rootIsFolder) names.push(name)
    else if (!inRoot.has(unescaped(name)))
      leaveOut(path, "The target's root is no folder, and takes only the entries of repo.root.")
  }
  if (to.backends.rootIsFolder) {
    const skips = (path: string): boolean => copied.has(path)
    await copyFiles(names, { from, to: await folderAt(to, '.'), skips, leaveOut, signal })
  }
  return leftOut
}

/** For a name at the top of a repo that is none of its stores. */
export function whyLeftOut(name: string): string | undefined {
  if (/^(blocks|datastore|keys)$|\.before-convert$/.test(name) || isCopyForConvert(name))
    return 'It is not a store that the repo is known to use.'
  return name === 'lost+found' ? 'It belongs to the file system.' : undefined
}

function isCopyForConvert(name: string): boolean {
  const ending = /^.*\.to-(.+)$/.exec(name)?.[1]
  return ending !== undefined && FOLDER_KINDS.some(({ target }) => target?.copyNames.test(ending))
}

/** The folders of the stores that have been copied entry by entry, both as they are named and through links. */
async function storeFolders({ location, leaves, stores }: OpenSource, repo: string): Promise<Set<string>> {
  const named = [
    ...ownLeaves(location, leaves).map(({ path }) => path),
    ...FILE_STORES.filter((name) => name !== 'keys' || !location.backends.hasGiven(name)),
  ]
  for (const role of ['blocks', 'datastore', 'keys'] as const)
    if (await liesIn(stores[role], await folderAt(location, role))) named.push(role)
  const real = await Promise.all(named.map((path) => folderAt(location, path)))
  return new Set([...named.map((path) => join(repo, path)), ...real])
}

function ownLeaves({ backends }: RepoLocation, leaves: Map<string, Leaf>): FolderLeaf[] {
  return [...leaves].flatMap(([mountpoint, leaf]) =>
    'path' in leaf && !backends.hasGiven(mountpoint === '/blocks' ? 'blocks' : 'datastore') ? [leaf] : [],
  )
}

async function* straysIn(
  { location, leaves, stores }: OpenSource,
  copied: Set<string>,
): AsyncGenerator<string> {
  for (const leaf of ownLeaves(location, leaves))
    yield* (await othersFiles(await folderAt(location, leaf.path), leaf)).filter((path) => !copied.has(path))
  for (const name of FILE_STORES) {
    const [store, folder] = [stores[name], await folderAt(location, name)]
    const isOwn = name === 'keys' ? !location.backends.hasGiven(name) : location.backends.rootIsFolder
    if (store === undefined || !isOwn || !(await exists(folder))) continue
    const keys = await namesOfKeys(store)
    for await (const file of filesIn(folder)) {
      const key = unescaped(name === 'keys' ? file.replace(/\.data$/, '') : file)
      if (!file.startsWith('.stowage') && !keys.has(key)) yield join(folder, file)
    }
  }
}

/** The store's own check counts them, and names the first few. */
async function straysInShards(blocks: Datastore, options: AbortOptions): Promise<LeftOut | undefined> {
  const path = folderWithStrays(blocks)
  if (path === undefined || !supports(blocks, 'check')) return undefined
  try {
    await blocks.check(options)
    return undefined
  } catch (error) {
    // A failure to read has a system's code, and a finding has none.
    const { cause } = error as Error
    if (options.signal?.aborted || !(cause instanceof Error) || 'code' in cause) throw error
    return { path, reason: diagnosisOf(cause).problem }
  }
}

async function* filesIn(folder: string, prefix = ''): AsyncGenerator<string> {
  for (const entry of await readdir(join(folder, prefix), { withFileTypes: true })) {
    if (entry.isDirectory()) yield* filesIn(folder, `${prefix}${entry.name}/`)
    else yield prefix + entry.name
  }
}

async function namesOfKeys(store: Datastore): Promise<Set<string>> {
  const names = new Set<string>()
  for await (const key of store.queryKeys({})) names.add(key.toString('latin1').slice(1))
  return names
}

/** The bytes of the key that a file store would keep under a name, in which `%XX` is one byte. */
function unescaped(name: string): string {
  return Buffer.from(name)
    .toString('latin1')
    .replace(/%([0-9A-F]{2})/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
}
