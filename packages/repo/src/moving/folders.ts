import { realpath } from 'node:fs/promises'
import { sep } from 'node:path'
import { foldersOf, unlessMissing } from '@stowage/datastore-core/internal'
import type { Datastore } from '@stowage/interface-datastore'

export const isWithin = (path: string, folder: string): boolean =>
  path === folder || path.startsWith(folder + sep)

/** Whether a store says that it keeps its files in a folder, whose real path is given. */
export async function liesIn(store: Datastore | string | undefined, folder: string): Promise<boolean> {
  if (typeof store !== 'object') return false
  // A caller's own store may tell only by a field.
  for (const { path } of [...foldersOf([store]), store as { path?: unknown }]) {
    if (typeof path !== 'string') continue
    const real = await unlessMissing(realpath(path))
    if (real !== undefined && isWithin(real, folder)) return true
  }
  return false
}
