import { join } from 'node:path'
import { lockFile, type NativeLock } from './file-lock.js'
import { takeGoLock } from './go-lock.js'

/**
 * Takes the operating system's lock on a folder's file LOCK, which ends with the process. Resolves to the way to free it,
 * or to `undefined` if someone else has it.
 */
export async function lockFolder(
  native: NativeLock | undefined,
  folder: string,
): Promise<(() => Promise<void>) | undefined> {
  const held = native === undefined ? await takeGoLock(folder) : await lockFile(native, join(folder, 'LOCK'))
  if (held === undefined) return undefined
  return typeof held === 'function' ? async () => held() : () => held.release(async () => {})
}
