import { constants } from 'node:fs'
import { lstat, mkdir, open, rm, symlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode, Mutex, runAll, unlessMissing } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import { isAt } from '@stowage/disk/internal'
import { processTag } from './holder.js'

// An `fcntl` lock belongs to the whole process, and ends when any thread closes any descriptor of the file. One probe
// would so free the lock under another, which would then remove a file that Kubo has just locked. Therefore a process
// runs one probe at a time. Threads share no variables, so they take turns by making a folder of the same name.

const RETRY_DELAY = 10
const ABANDONED_AFTER = 20_000

/** Spares the probes of one thread from polling for the folder. */
const probes = new Mutex()

async function makeScratchFolder(): Promise<string> {
  const folder = join(tmpdir(), `stowage-lock-${await processTag()}`)
  for (;;) {
    try {
      await mkdir(folder, { mode: 0o700 })
      return folder
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error
    }
    const found = await unlessMissing(lstat(folder))
    if (found !== undefined && Math.abs(Date.now() - found.mtimeMs) > ABANDONED_AFTER)
      throw new Error(`a thread began to check the lock and never finished. Remove ${folder}, or restart`)
    await sleep(RETRY_DELAY)
  }
}

/**
 * Runs `work` while holding the lock on a lock file, without the native lock module. Resolves to `false` if
 * someone else holds it.
 *
 * Only the kernel can tell a live Kubo's file from a leftover, and LevelDB, which is built for more
 * platforms, takes the same kind of lock on its own file LOCK. So a scratch database gets a link as its LOCK.
 */
export function whileUnlocked(path: string, work: () => Promise<unknown>): Promise<boolean> {
  return probes.run(async () => {
    const scratch = await makeScratchFolder()
    try {
      return await probe(path, scratch, work)
    } finally {
      await rm(scratch, { recursive: true, force: true })
    }
  })
}

async function probe(path: string, scratch: string, work: () => Promise<unknown>): Promise<boolean> {
  const file = await unlessMissing(open(path, constants.O_RDONLY | constants.O_NOFOLLOW))
  if (file === undefined) return true
  const database = new LevelDatastore(scratch, { sync: false })
  try {
    await symlink(path, join(scratch, 'LOCK'))
    await database.open()
    if (await isAt(file, path)) await work()
    return true
  } catch (error) {
    // A directory in the file's place is another taker's lock.
    if (hasCode((error as Error).cause, 'LEVEL_LOCKED', 'EISDIR')) return false
    throw error
  } finally {
    await runAll([() => database.close(), () => file.close()])
  }
}
