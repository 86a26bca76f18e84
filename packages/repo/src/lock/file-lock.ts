import { lstat, readFile } from 'node:fs/promises'
import { unlessMissing } from '@stowage/datastore-core/internal'
import type { NativeLock } from '@stowage/disk/internal'
import { localDisk, lockFile, runOne, runOrThrow } from '@stowage/disk/internal'
import { describeLockOwner, describeTag, newTag } from './holder.js'
import type { HeldLock } from './repo-lock.js'
import { startWatchdog } from './watchdog.js'

/** Kubo wants the lock file empty, so the holder's name goes beside it. It serves error messages only. */
export const HOLDER_SUFFIX = '.holder'

/** `undefined` if someone else holds the file, or it changed meanwhile. */
export async function tryFileLock(native: NativeLock, path: string): Promise<HeldLock | undefined> {
  const lock = await lockFile(native, path)
  if (lock === undefined) return undefined
  // The name is not needed to hold the lock, and a full disk must not keep the repo shut.
  await Promise.allSettled([nameHolder(path)])
  const watchdog = startWatchdog(path, lock.isInPlace)
  return {
    signal: watchdog.signal,
    close() {
      watchdog.stop()
      return lock.release(() => removeHolderName(path))
    },
  }
}

async function nameHolder(path: string): Promise<void> {
  await removeHolderName(path)
  const bytes = new TextEncoder().encode(await newTag())
  await runOrThrow({ op: 'write', path: path + HOLDER_SUFFIX, bytes, mode: 0o666, flush: false })
}

export async function removeHolderName(path: string): Promise<void> {
  await runOne(localDisk, { op: 'unlink', path: path + HOLDER_SUFFIX })
}

export async function describeFileHolder(path: string): Promise<string | undefined> {
  const stat = await unlessMissing(lstat(path, { bigint: true }))
  const tag = await readFile(path + HOLDER_SUFFIX, 'utf8').catch(() => '')
  return (stat && (await describeLockOwner(stat.ino))) ?? describeTag(tag)
}
