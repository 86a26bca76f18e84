import { constants } from 'node:fs'
import { type FileHandle, lstat, open } from 'node:fs/promises'
import { dirname } from 'node:path'
import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import { loadAddon } from '../addons.js'
import { missingPathError } from '../disk.js'
import { localDisk, runOrThrow } from '../local-disk.js'

/** The part of `fs-native-extensions` that is used. Its lock and Kubo's exclude each other. */
export interface NativeLock {
  tryLock(fd: number, options?: { shared?: boolean }): boolean
}

export interface FileLock {
  /** Whether the locked file still has its name. */
  isInPlace(): Promise<boolean>
  /** Runs `beforeRemoval` and removes the file, both only if the file is still in place, and frees the lock. */
  release(beforeRemoval: () => Promise<unknown>): Promise<void>
}

let loaded: { native?: NativeLock } | undefined

/**
 * `undefined` where the module has no build, as on musl, and on Deno. It is an optional dependency of the caller, whose
 * `import.meta.url` is `from`, so that a store that takes no such lock installs no native code for it.
 */
export function loadNativeLock(from: string | undefined): NativeLock | undefined {
  // Deno loads the module, but lacks a libuv function that it needs. The first call would end the process.
  if (process.versions.deno !== undefined) return undefined
  try {
    loaded ??= { native: loadAddon('fs-native-extensions', from) }
  } catch (error) {
    if (hasCode(error, 'EMFILE', 'ENFILE')) throw error
    loaded = {}
  }
  return loaded.native
}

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
  const { O_RDONLY, O_RDWR, O_NOFOLLOW } = constants
  let file: FileHandle | undefined
  let locked = false
  try {
    file = await open(path, (shared ? O_RDONLY : O_RDWR) | O_NOFOLLOW)
    locked = native.tryLock(file.fd, { shared }) && (shared || (await isAt(file, path)))
  } catch (error) {
    if (!hasCode(error, 'EBUSY', 'EISDIR')) throw error
  } finally {
    if (!locked) await file?.close()
  }
  return locked ? file : undefined
}

async function makeUnlessPresent(path: string): Promise<void> {
  const [outcome] = await localDisk.run([
    { op: 'write', path, bytes: new Uint8Array(), mode: 0o666, flush: false },
  ])
  if (outcome === null) throw missingPathError(dirname(path))
  if (outcome instanceof Error && !hasCode(outcome, 'EEXIST', 'EBUSY', 'EISDIR')) throw outcome
}

/**
 * Takes the operating system's lock on a file, which a dead process cannot keep and a paused one does. The file is made
 * if it is missing, and emptied, as Kubo wants it. `undefined` if someone else holds it, or has just removed it.
 */
export async function lockFile(native: NativeLock, path: string): Promise<FileLock | undefined> {
  await makeUnlessPresent(path)
  const file = await unlessMissing(openLocked(native, path, false))
  if (file === undefined) return undefined
  heldFiles.add(file)
  // The lock holds even if this fails.
  await Promise.allSettled([file.truncate(0)])
  return {
    isInPlace: () => isAt(file, path),
    async release(beforeRemoval) {
      if (!heldFiles.delete(file)) return
      try {
        if (await isAt(file, path)) {
          await beforeRemoval()
          await runOrThrow({ op: 'unlink', path })
        }
      } catch (error) {
        await file.close()
        throw error
      }
      await closeLater(file)
    },
  }
}

/** The same lock in the form that any number can hold at once, and that keeps out whoever wants the file alone. */
export async function shareFile(
  native: NativeLock,
  path: string,
): Promise<{ isInPlace(): Promise<boolean>; release(): Promise<void> } | undefined> {
  await makeUnlessPresent(path)
  const file = await unlessMissing(openLocked(native, path, true))
  if (file === undefined || !(await isAt(file, path))) return void (await file?.close())
  heldFiles.add(file)
  return {
    isInPlace: () => isAt(file, path),
    release: async () => void (heldFiles.delete(file) && (await file.close())),
  }
}

/** Whether someone holds the file alone. */
export async function isFileLocked(native: NativeLock, path: string): Promise<boolean> {
  try {
    const file = await openLocked(native, path, true)
    await file?.close()
    return file === undefined
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return false
    throw error
  }
}
