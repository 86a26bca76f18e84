import { loadNativeLock, lockFile, takeGoLock } from '@stowage/disk/internal'
import type { Folder } from '../folder.js'
import { LOCK } from '../format/file-names.js'

/** Takes the operating system's lock, which ends with the process. Returns the way to free it. */
export async function lock(folder: Folder): Promise<() => Promise<void>> {
  const native = loadNativeLock(import.meta.url)
  const held = native === undefined ? await takeGoLock(folder.path) : await lockFile(native, folder.at(LOCK))
  if (held === undefined)
    throw Object.assign(
      new Error('it is open for writing elsewhere. Close it there, or open it with readOnly'),
      {
        code: 'PACK_LOCKED',
      },
    )
  return typeof held === 'function' ? async () => held() : () => held.release(async () => {})
}
