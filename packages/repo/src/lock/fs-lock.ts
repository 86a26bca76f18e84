import { lstat } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { type Advice, hasCode, unlessMissing, withAdvice } from '@stowage/datastore-core/internal'
import { isFileLocked, loadNativeLock, type NativeLock, runOrThrow } from '@stowage/disk/internal'
import { LockExistsError, OpenFailedError } from '@stowage/interface-datastore'
import { hasRepoFolder } from '../files/paths.js'
import { inspectDirectory, removeDirectory, tryDirectoryLock } from './directory-lock.js'
import { describeFileHolder, HOLDER_SUFFIX, removeHolderName, tryFileLock } from './file-lock.js'
import { whileUnlocked } from './leveldb-probe.js'
import { type HeldLock, lockedBy, type RepoLock, sharedBy } from './repo-lock.js'
import { describeMember, OWNER_LOCK, ownerOf, SOCKET_FOLDER } from './socket-names.js'

export const LOCK_FILES = ['repo.lock', `repo.lock${HOLDER_SUFFIX}`]
/** All that a repo has only while it is in use. */
export const LOCK_NAMES = [...LOCK_FILES, SOCKET_FOLDER]

/** A rival that is only probing, or is about to back off, is gone after a few short waits. */
const ATTEMPTS = 6
const MAX_WAIT = 30

export const lockPathOf = (dir: string): string => join(dir, 'repo.lock')

function adviceOn(error: unknown): Advice[] {
  // Deno's refusal of a permission names the flag that grants it.
  if ((error as Error).name === 'NotCapable') return []
  if (hasCode(error, 'EMFILE')) return ['Raise the limit on open files (ulimit -n), then try again.']
  return [
    hasCode(error, 'ENOSPC', 'EDQUOT') ? 'Free some disk space.' : 'Check that you may write there.',
    { kind: 'openReadOnly', text: ', or open it with readOnly.' },
  ]
}

export function cannotLock(dir: string, cause: unknown): Error {
  if (cause instanceof LockExistsError) return cause
  return withAdvice(
    new OpenFailedError(`Cannot lock repo ${dir}: ${(cause as Error).message}.`, { cause }),
    ...adviceOn(cause),
  )
}

/** Whether a process owns the repo on behalf of those that share it. */
async function hasOwner(dir: string, native: NativeLock | undefined): Promise<boolean> {
  return native !== undefined && (await isFileLocked(native, join(dir, SOCKET_FOLDER, OWNER_LOCK)))
}

export const UNKNOWN_HOLDER = 'another process (an ipfs daemon?)'

/**
 * The lock on `repo.lock`: a file that the operating system locks, as Kubo has it, or a directory, as js-ipfs
 * has it, where the native module does not load. One name cannot be both, so the two kinds exclude each other.
 */
export function createFsLock(loadNative: () => Promise<NativeLock | undefined>): RepoLock {
  /** Resolves to the lock, or to who is in the way, if that is known. */
  async function attempt(path: string): Promise<HeldLock | string | undefined> {
    const native = await loadNative()
    const existing = await unlessMissing(lstat(path))
    if (existing?.isDirectory()) {
      const state = await inspectDirectory(path)
      if (state?.holder !== undefined) return state.holder
      if (state !== undefined) await removeDirectory(path, state.tags)
    } else if (existing !== undefined && native === undefined) {
      const removeFile = (): Promise<unknown> =>
        removeHolderName(path).then(() => runOrThrow({ op: 'unlink', path }))
      if (!(await whileUnlocked(path, removeFile))) return describeFileHolder(path)
    }
    if (native === undefined) return tryDirectoryLock(path)
    return (await tryFileLock(native, path)) ?? describeFileHolder(path)
  }

  async function refusal(dir: string, holder: string | undefined): Promise<Error> {
    const isShared = holder === undefined && (await hasOwner(dir, await loadNative()).catch(() => false))
    const owner = isShared ? await ownerOf(dir) : undefined
    return owner === undefined
      ? lockedBy(dir, holder ?? UNKNOWN_HOLDER)
      : sharedBy(dir, describeMember(owner))
  }

  return {
    async lock(dir) {
      try {
        for (let attempts = 1; ; attempts++) {
          const result = await attempt(lockPathOf(dir))
          if (typeof result === 'object') return result
          if (attempts === ATTEMPTS) throw await refusal(dir, result)
          await sleep(Math.random() * MAX_WAIT)
        }
      } catch (cause) {
        throw cannotLock(dir, cause)
      }
    },

    async locked(dir) {
      if (!(await hasRepoFolder(dir))) return false
      const path = lockPathOf(dir)
      const existing = await unlessMissing(lstat(path))
      if (existing === undefined) return false
      if (existing.isDirectory()) return (await inspectDirectory(path))?.holder !== undefined
      const native = await loadNative()
      if (native === undefined) return !(await whileUnlocked(path, async () => {}))
      // Another user's folder of sockets cannot be entered, but is there only while the repo is shared, or after a kill.
      const isShared = (): Promise<boolean> =>
        hasOwner(dir, native).catch((error) => hasCode(error, 'EACCES') || Promise.reject(error))
      return (await isFileLocked(native, path)) || (await isShared())
    },
  }
}

export const nativeLock = (): NativeLock | undefined => loadNativeLock(import.meta.url)

export const fsLock: RepoLock = createFsLock(async () => nativeLock())
