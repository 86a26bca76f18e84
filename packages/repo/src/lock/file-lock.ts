import { constants } from 'node:fs'
import { type FileHandle, lstat, open, readFile, rm, unlink, writeFile } from 'node:fs/promises'
import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import { describeLockOwner, describeTag, newTag } from './holder.js'
import type { HeldLock } from './repo-lock.js'
import { startWatchdog } from './watchdog.js'

/** The part of `fs-native-extensions` that is used. Its lock and Kubo's exclude each other. */
export interface NativeLock {
  tryLock(fd: number, options?: { shared?: boolean }): boolean
}

/** Kubo wants the lock file empty, so the holder's name goes beside it. It serves error messages only. */
export const HOLDER_SUFFIX = '.holder'

/** A handle that was garbage-collected would be closed, and its lock freed under an open repo. */
const heldFiles = new Set<FileHandle>()

/**
 * Kubo opens the lock file and then locks it, without checking that it still has its name. If it pauses in
 * between, it can lock a file that was unlinked meanwhile, and hold the repo beside the holder of the next
 * file. So an unlinked file stays locked for a while. Windows cannot make the next file until then.
 */
const LINGER_TIME = 10_000
const MAX_LINGERING = process.platform === 'win32' ? 0 : 4
const lingering = new Set<FileHandle>()

async function closeLater(file: FileHandle): Promise<void> {
  const close = async (old: FileHandle): Promise<void> => {
    if (lingering.delete(old)) await Promise.allSettled([old.close()])
  }
  lingering.add(file)
  setTimeout(close, LINGER_TIME, file).unref()
  const [oldest] = lingering
  if (oldest !== undefined && lingering.size > MAX_LINGERING) await close(oldest)
}

/** Whether a handle is still the file at a path. A holder unlinks the file before freeing it, as Kubo does. */
export async function isAt(file: FileHandle, path: string): Promise<boolean> {
  const [own, named] = [await file.stat({ bigint: true }), await unlessMissing(lstat(path, { bigint: true }))]
  return own.ino === named?.ino && own.dev === named.dev
}

/** `undefined` if the file is held, or changed meanwhile. Windows refuses to open one that Kubo holds. */
async function openLocked(
  native: NativeLock,
  path: string,
  shared: boolean,
): Promise<FileHandle | undefined> {
  const { O_RDONLY, O_RDWR, O_CREAT, O_NOFOLLOW } = constants
  let file: FileHandle | undefined
  let locked = false
  try {
    file = await open(path, (shared ? O_RDONLY : O_RDWR | O_CREAT) | O_NOFOLLOW, 0o666)
    locked = native.tryLock(file.fd, { shared }) && (shared || (await isAt(file, path)))
  } catch (error) {
    if (!hasCode(error, 'EBUSY', 'EISDIR')) throw error
  } finally {
    if (!locked) await file?.close()
  }
  return locked ? file : undefined
}

/** Takes the operating system's lock on the file, which a dead process cannot keep and a paused one does. */
export async function tryFileLock(native: NativeLock, path: string): Promise<HeldLock | undefined> {
  const file = await openLocked(native, path, false)
  if (file === undefined) return undefined
  heldFiles.add(file)
  // Neither is needed to hold the lock, and a full disk must not keep the repo shut.
  await Promise.allSettled([file.truncate(0), nameHolder(path + HOLDER_SUFFIX)])
  const watchdog = startWatchdog(path, () => isAt(file, path))
  return {
    signal: watchdog.signal,
    async close() {
      if (!heldFiles.delete(file)) return
      watchdog.stop()
      try {
        if (await isAt(file, path)) {
          await rm(path + HOLDER_SUFFIX, { force: true })
          await unlink(path)
        }
      } catch (error) {
        await file.close()
        throw error
      }
      await closeLater(file)
    },
  }
}

async function nameHolder(path: string): Promise<void> {
  await rm(path, { force: true })
  await writeFile(path, await newTag(), { flag: 'wx' })
}

export async function isFileLocked(native: NativeLock, path: string): Promise<boolean> {
  try {
    const file = await openLocked(native, path, true)
    await file?.close()
    return file === undefined
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return false
    throw error
  }
}

export async function describeFileHolder(path: string): Promise<string | undefined> {
  const stat = await unlessMissing(lstat(path, { bigint: true }))
  const tag = await readFile(path + HOLDER_SUFFIX, 'utf8').catch(() => '')
  return (stat && (await describeLockOwner(stat.ino))) ?? describeTag(tag)
}
