// Every process of a shared repo holds `repo.lock` in the shared form. So Kubo, and any Repo without `shared`, stay
// out even between two owners. A second lock, in the folder of the sockets, decides which process is the owner.
import { chmod, lchown, lstat, mkdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode, runAll, unlessMissing, withAdvice } from '@stowage/datastore-core/internal'
import { lockFile, type NativeLock, shareFile } from '@stowage/disk/internal'
import { noRepoAt } from '../files/no-repo.js'
import { exists, hasRepoFolder } from '../files/paths.js'
import { describeFileHolder, HOLDER_SUFFIX } from '../lock/file-lock.js'
import { cannotLock, fsLock, lockPathOf, nativeLock, UNKNOWN_HOLDER } from '../lock/fs-lock.js'
import { type HeldLock, lockedBy } from '../lock/repo-lock.js'
import { OWNER_LOCK, SOCKET_FOLDER } from '../lock/socket-names.js'
import { startWatchdog } from '../lock/watchdog.js'
import { NO_SOCKETS, SocketFolder, type Sockets } from './socket-folder.js'

/** A process has the lock alone for a moment: as the last to leave, and in `init`. */
const MAX_WAIT = 2000
const RETRY_DELAY = 10
const NOT_SHARED =
  ', which has not set the option shared, or could not make a socket in the folder repo.shared'

export interface SharedLock {
  readonly sockets: Sockets
  /** Aborts if `repo.lock` is removed. */
  readonly signal: AbortSignal | undefined
  /** `undefined` if another process is the owner. `self` names the caller's socket. */
  tryToOwn(self?: string): Promise<HeldLock | undefined>
  /** The last process also removes the folder of the sockets, and some files at the top of the repo. */
  release(files?: readonly string[]): Promise<void>
}

/** No other process could join, as on a full disk or one that has no sockets. The message is the reason. */
export class CannotShare extends Error {}

/** Runs `work` under the shared lock. Where no other process could join, it runs it again under the ordinary one. */
export async function sharedIfPossible<T>(repo: string, work: (lock: SharedLock) => Promise<T>): Promise<T> {
  try {
    return await work(await takeSharedLock(repo))
  } catch (error) {
    if (!(error instanceof CannotShare)) throw error
    const tryToOwn = (): Promise<HeldLock> =>
      fsLock.lock(repo).catch((refusal) => {
        throw hasCode(refusal, 'ERR_LOCK_EXISTS')
          ? withAdvice(refusal, `It cannot be shared: ${error.message}.`)
          : refusal
      })
    return await work({
      sockets: NO_SOCKETS,
      signal: undefined,
      tryToOwn,
      release: (files = []) => removeFiles(repo, files),
    })
  }
}

async function takeSharedLock(repo: string): Promise<SharedLock> {
  if (!(await hasRepoFolder(repo)) || !(await exists(join(repo, 'config')))) throw await noRepoAt(repo)
  const native = nativeLock()
  const lock = await (native === undefined ? withoutNative(repo) : withNative(repo, native)).catch(
    (cause) => {
      throw cannotLock(repo, cause)
    },
  )
  try {
    await makeSocketFolder(repo)
    return lock
  } catch (cause) {
    await Promise.allSettled([lock.release()])
    throw new CannotShare((cause as Error).message)
  }
}

async function withNative(repo: string, native: NativeLock): Promise<SharedLock> {
  const [path, folder] = [lockPathOf(repo), join(repo, SOCKET_FOLDER)]
  const shared = await waitForShare(repo, native)
  const watchdog = startWatchdog(path, shared.isInPlace)
  return {
    sockets: new SocketFolder(repo),
    signal: watchdog.signal,
    async tryToOwn() {
      const path = join(folder, OWNER_LOCK)
      const lock = await lockFile(native, path)
      if (lock === undefined) return undefined
      await giveToOwnerOf(repo, path)
      const { signal, stop } = startWatchdog(path, lock.isInPlace)
      return { signal, close: () => runAll([stop, () => lock.release(async () => {})]) }
    },
    async release(files = []) {
      watchdog.stop()
      await shared.release()
      const last = await unlessMissing(lockFile(native, path))
      await last?.release(() => Promise.all([removeFiles(repo, files), removeSocketFolder(folder)]))
    },
  }
}

async function waitForShare(
  repo: string,
  native: NativeLock,
): Promise<NonNullable<Awaited<ReturnType<typeof shareFile>>>> {
  const path = lockPathOf(repo)
  let before: string | undefined
  for (const until = Date.now() + MAX_WAIT; ; ) {
    // The ordinary lock knows whether a directory lock is in force, and removes one that is not.
    if ((await unlessMissing(lstat(path)))?.isDirectory()) await (await fsLock.lock(repo)).close()
    const shared = await shareFile(native, path)
    if (shared !== undefined) return shared
    const holder = await describeFileHolder(path)
    const isStowage = holder !== undefined && (await exists(path + HOLDER_SUFFIX))
    // A holder that stays, and has left no file with its name, is Kubo. That is not worth waiting for.
    if ((holder !== undefined && holder === before && !isStowage) || Date.now() >= until)
      throw lockedBy(repo, (holder ?? UNKNOWN_HOLDER) + (isStowage ? NOT_SHARED : ''))
    before = holder
    await sleep(RETRY_DELAY)
  }
}

/** The owner has the ordinary lock, which is free between two owners. The folder stays, since no lock keeps a newcomer out of it. */
async function withoutNative(repo: string): Promise<SharedLock> {
  const sockets = new SocketFolder(repo)
  let isOwner = false
  return {
    sockets,
    signal: undefined,
    async tryToOwn(self) {
      try {
        const lock = await fsLock.lock(repo)
        isOwner = true
        return lock
      } catch (error) {
        // With no other process here, the holder is one that does not share.
        if (
          hasCode(error, 'ERR_LOCK_EXISTS') &&
          (await sockets.members((name) => name !== self)).alive.length > 0
        )
          return undefined
        throw error
      }
    },
    async release(files = []) {
      if (isOwner && (await sockets.members(() => true)).alive.length === 0) await removeFiles(repo, files)
      sockets.close()
    },
  }
}

/** A file of that name is a key of `repo.root`. */
async function removeSocketFolder(folder: string): Promise<void> {
  if ((await unlessMissing(lstat(folder)))?.isDirectory()) await rm(folder, { recursive: true })
}

async function removeFiles(repo: string, names: readonly string[]): Promise<void> {
  for (const name of names) await rm(join(repo, name), { force: true })
}

/** This folder's mode is what keeps other users from the sockets. */
async function makeSocketFolder(repo: string): Promise<void> {
  if (process.platform === 'win32') throw new Error('that needs Unix sockets, which Node lacks on Windows')
  const folder = join(repo, SOCKET_FOLDER)
  try {
    await mkdir(folder, { mode: 0o700 })
    await giveToOwnerOf(repo, folder)
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error
  }
  const found = await lstat(folder)
  const user = process.geteuid?.()
  if (!found.isDirectory()) throw new Error(`${folder} is not a folder`)
  if (user !== 0 && found.uid !== user)
    throw new Error(`${folder} belongs to user ${found.uid}, who alone can join`)
  if ((found.mode & 0o777) !== 0o700) await chmod(folder, 0o700)
  if (((await lstat(folder)).mode & 0o077) !== 0) throw new Error(`${folder} cannot be closed to other users`)
}

/** What root makes would shut the repo's owner out. Where root may not change owners, opening the stores warns of that. */
async function giveToOwnerOf(repo: string, path: string): Promise<void> {
  if (process.geteuid?.() !== 0) return
  await Promise.allSettled([
    stat(repo).then(({ uid, gid }) => (uid === 0 ? undefined : lchown(path, uid, gid))),
  ])
}
