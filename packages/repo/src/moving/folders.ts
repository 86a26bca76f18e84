import { realpath } from 'node:fs/promises'
import { sep } from 'node:path'
import { unlessMissing } from '@stowage/datastore-core/internal'

export const isWithin = (path: string, folder: string): boolean =>
  path === folder || path.startsWith(folder + sep)

/** Whether a store says that it is in a folder, whose real path is given. A wrapper does not say. */
export async function liesIn(store: unknown, folder: string): Promise<boolean> {
  const { path } = Object(store)
  const real = typeof path === 'string' ? await unlessMissing(realpath(path)) : undefined
  return real !== undefined && isWithin(real, folder)
}
