// The repo's owner can rename anything in it at any moment. So a file is looked at and changed through one
// descriptor, and a folder's entries are reached through the folder's descriptor, never by a path that a new
// link could turn elsewhere. Node can do so only through Linux's /proc. Other systems go by the path.
import {
  chownSync,
  closeSync,
  constants,
  existsSync,
  fstatSync,
  lchownSync,
  lstatSync,
  openSync,
  readlinkSync,
  type Stats,
} from 'node:fs'

/** Linux's flag, which Node does not name. Closing any other descriptor of LevelDB's LOCK would free its lock. */
const O_PATH = 0o10000000

export interface Entry {
  /** Leads to this very file or folder until `close`. */
  path: string
  stats: Stats
  chown(uid: number, gid: number): void
  /** Where it is, without links. */
  realPath(): string
  close(): void
}

/** A link is not followed: it is itself the entry. */
export function openEntry(path: string): Entry {
  if (process.platform !== 'linux' || !existsSync('/proc/self/fd')) {
    return {
      path,
      stats: lstatSync(path),
      chown: (uid, gid) => lchownSync(path, uid, gid),
      realPath: () => path,
      close() {},
    }
  }
  const fd = openSync(path, O_PATH | constants.O_NOFOLLOW)
  const pinned = `/proc/self/fd/${fd}`
  return {
    path: pinned,
    stats: fstatSync(fd),
    chown: (uid, gid) => chownSync(pinned, uid, gid),
    realPath: () => readlinkSync(pinned),
    close: () => closeSync(fd),
  }
}
