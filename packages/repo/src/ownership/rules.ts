// What root has made since it took the repo goes to the repo's owner. These rules say which of root's older files
// go too, because an earlier run has left them and the owner needs them. All others may be root's on purpose.
import type { Stats } from 'node:fs'
import { FOLDER_KINDS } from '../stores/store-kinds.js'

export interface Owner {
  uid: number
  gid: number
}

/** Paths are relative to the folder that the rule is for. */
export interface Rule {
  /** Whether to look into a folder that is the owner's and has not changed. */
  enters(path: string): boolean
  isNeeded(path: string, stats: Stats, owner: Owner): boolean
}

const TRANSIENT = /^(repo\.lock(\.holder)?|\.temp|\.stowage-temp)(\/|$)/
const ROOT_FILE = /^(config|version|datastore_\w+|api|gateway|swarm\.key)$/

const isTransient = (path: string): boolean => TRANSIENT.test(path)

/** A file that root has put in another group than its own is taken to be shared with the owner. */
function isReadable({ mode, gid }: Stats, owner: Owner): boolean {
  return (mode & 0o004) !== 0 || ((mode & 0o040) !== 0 && (gid !== 0 || owner.gid === 0))
}

/** The top of the repo. The owner replaces these files by renaming, and so only has to read them. */
export const TOP: Rule = {
  enters: isTransient,
  isNeeded: (path, stats, owner) => isTransient(path) || (ROOT_FILE.test(path) && !isReadable(stats, owner)),
}

/** One rule for all kinds of store, since `convert` puts one in the place of another. */
export const STORE_FOLDER: Rule = {
  enters: isTransient,
  isNeeded: (path, stats) =>
    isTransient(path) ||
    FOLDER_KINDS.some(
      (kind) => kind.owns(path, stats.isFile()) || kind.damage?.isSalvageFolder(path.split('/')[0] as string),
    ),
}

/** `keys/`, `keystore/` and `damaged/`, whose files can have any name. */
export const FILE_STORE: Rule = {
  enters: () => true,
  isNeeded: (_, stats, owner) => stats.isDirectory() || !isReadable(stats, owner),
}

/** The same behind a link, where nothing tells a store's older files from others. */
export const LINKED_FILE_STORE: Rule = { enters: () => true, isNeeded: isTransient }
