import { statSync } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { hasCode, quote, unlessMissing } from '@stowage/datastore-core/internal'
import { runBlocking, runOrThrow } from '@stowage/disk/internal'
import { describeTag, isTag, livenessOf, newTag } from './holder.js'
import type { HeldLock } from './repo-lock.js'
import { startWatchdog } from './watchdog.js'

// js-ipfs locks a repo with an empty directory, and counts it stale when its time has not been refreshed for
// 20 seconds. That alone would take the lock from a paused process, and let two takers remove each other's
// directory. So a holder also puts a file named by its tag inside: the tag shows whether it is alive, and
// a directory that is not empty cannot be removed by a taker who judged an earlier one.

const STALE_AFTER = 20_000

export interface DirectoryState {
  /** Who holds it, or `undefined` if it is abandoned. */
  holder: string | undefined
  tags: string[]
}

/** `undefined` if the directory has gone. */
export async function inspectDirectory(path: string): Promise<DirectoryState | undefined> {
  try {
    const names = await readdir(path)
    const isFresh = Date.now() - (await stat(path)).mtimeMs < STALE_AFTER
    const tags = names.filter(isTag)
    for (const tag of tags) {
      const liveness = await livenessOf(tag)
      if (liveness === 'alive' || (liveness === 'unknown' && isFresh)) {
        return { holder: (await describeTag(tag)) ?? 'another process', tags }
      }
    }
    const foreign = names.find((name) => !isTag(name))
    if (foreign !== undefined) return { holder: `whatever left ${quote(foreign)} in ${path}`, tags }
    const holder =
      tags.length === 0 && isFresh ? 'js-ipfs (its lock lapses 20 seconds after it stops)' : undefined
    return { holder, tags }
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined
    throw error
  }
}

/** Removes these tags and then the directory, unless someone else has come meanwhile. */
export async function removeDirectory(path: string, tags: string[]): Promise<void> {
  try {
    for (const tag of tags) await runOrThrow({ op: 'unlink', path: join(path, tag) })
    await runOrThrow({ op: 'rmdir', path })
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'ENOTEMPTY', 'EEXIST')) throw error
  }
}

/** `undefined` if someone else was quicker. */
export async function tryDirectoryLock(path: string): Promise<HeldLock | undefined> {
  const tag = await newTag()
  let made = false
  try {
    made = await runOrThrow({ op: 'mkdir', path, mode: 0o777 })
    if (!made) return undefined
    await runOrThrow({
      op: 'write',
      path: join(path, tag),
      bytes: new Uint8Array(),
      mode: 0o666,
      flush: false,
    })
    // Of two tags in one directory, at least the later one's owner sees both.
    if ((await readdir(path)).length === 1) return hold(path, tag)
  } catch (error) {
    if (!hasCode(error, 'EEXIST', 'ENOENT', 'ENOTDIR')) {
      if (made) await removeDirectory(path, [])
      throw error
    }
  }
  if (made) await removeDirectory(path, [tag])
  return undefined
}

function hold(path: string, tag: string): HeldLock {
  const watchdog = startWatchdog(path, async () => {
    if ((await unlessMissing(stat(join(path, tag)))) === undefined) return false
    await runOrThrow({ op: 'touch', path })
    return true
  })
  // Kubo never removes a directory lock, so one is not left behind by an exit without `close`.
  const removeOnExit = (): void => {
    // If either step fails, the next Stowage to open the repo removes the directory.
    if (runBlocking({ op: 'unlink', path: join(path, tag) })) runBlocking({ op: 'rmdir', path })
  }
  process.once('exit', removeOnExit)
  return {
    signal: watchdog.signal,
    // Another machine takes the lock from a paused holder, whose next write can come before its next refresh.
    isHeld() {
      if (statSync(join(path, tag), { throwIfNoEntry: false }) === undefined) watchdog.lose()
      return !watchdog.signal.aborted
    },
    async close() {
      watchdog.stop()
      process.off('exit', removeOnExit)
      await removeDirectory(path, [tag])
    },
  }
}
