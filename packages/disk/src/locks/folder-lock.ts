import { join } from 'node:path'
import { lockFile, type NativeLock } from './file-lock.js'
import { takeFlock } from './flock.js'

/**
 * Takes the operating system's lock on a folder, which ends with the process. Resolves to the way to free it, or to
 * `undefined` if someone else has it.
 *
 * A process without the native module, as on Deno, has only `flock`. On Linux the two kinds do not see each other, so
 * one that has the module takes both. `flock` is on the folder itself, because the file LOCK is removed after each use.
 */
export async function lockFolder(
  native: NativeLock | undefined,
  folder: string,
): Promise<(() => Promise<void>) | undefined> {
  const free = await takeFlock(folder, 'r')
  if (free === undefined) return undefined
  if (native === undefined) return async () => free()
  const held = await lockFile(native, join(folder, 'LOCK')).catch((error) => {
    free()
    throw error
  })
  if (held === undefined) return void free()
  return () => held.release(async () => {}).finally(free)
}
