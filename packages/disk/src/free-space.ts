import { statfs } from 'node:fs/promises'
import { dirname } from 'node:path'
import { unlessMissing } from '@stowage/datastore-core/internal'

/** How much can be written at a path. If the path does not exist, its nearest parent that does is asked. */
export async function freeBytesAt(path: string): Promise<number> {
  const disk = dirname(path) === path ? await statfs(path) : await unlessMissing(statfs(path))
  return disk === undefined ? freeBytesAt(dirname(path)) : disk.bavail * disk.bsize
}
