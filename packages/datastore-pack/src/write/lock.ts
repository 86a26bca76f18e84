import { loadNativeLock, lockFolder } from '@stowage/disk/internal'
import type { Folder } from '../folder.js'

/** Takes the operating system's lock, which ends with the process. Returns the way to free it. */
export async function lock(folder: Folder): Promise<() => Promise<void>> {
  const held = await lockFolder(loadNativeLock(import.meta.url), folder.path)
  if (held === undefined)
    throw Object.assign(
      new Error('it is open for writing elsewhere. Close it there, or open it with readOnly'),
      {
        code: 'PACK_LOCKED',
      },
    )
  return held
}
