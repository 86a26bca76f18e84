import { constants } from 'node:fs'
import { mkdtemp, open, rm, symlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { hasCode, Mutex, unlessMissing } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import { isAt } from '@stowage/disk/internal'

/** An `fcntl` lock belongs to the whole process, so one probe would undo another. */
const probes = new Mutex()

/**
 * Runs `work` while holding the lock on a lock file, without the native lock module. Resolves to `false` if
 * someone else holds it.
 *
 * Only the kernel can tell a live Kubo's file from a leftover, and LevelDB, which is built for more
 * platforms, takes the same kind of lock on its own file LOCK. So a scratch database gets a link as its LOCK.
 */
export function whileUnlocked(path: string, work: () => Promise<unknown>): Promise<boolean> {
  return probes.run(async () => {
    const file = await unlessMissing(open(path, constants.O_RDONLY | constants.O_NOFOLLOW))
    if (file === undefined) return true
    const scratch = await mkdtemp(join(tmpdir(), 'stowage-lock-'))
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
      await database.close()
      await file.close()
      await rm(scratch, { recursive: true, force: true })
    }
  })
}
