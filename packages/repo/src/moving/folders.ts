import { open, realpath, rename, rm } from 'node:fs/promises'
import { dirname, sep } from 'node:path'
import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'

export const isWithin = (path: string, folder: string): boolean =>
  path === folder || path.startsWith(folder + sep)

/** Whether a store says that it is in a folder, whose real path is given. A wrapper does not say. */
export async function liesIn(store: unknown, folder: string): Promise<boolean> {
  const { path } = Object(store)
  const real = typeof path === 'string' ? await unlessMissing(realpath(path)) : undefined
  return real !== undefined && isWithin(real, folder)
}

export async function renameDurably(from: string, to: string): Promise<void> {
  await rename(from, to)
  await flush(dirname(to))
}

export async function removeDurably(folder: string): Promise<void> {
  await rm(folder, { recursive: true, force: true })
  await flush(dirname(folder))
}

/** Flushes a folder, or a file's mode. Windows and some file systems cannot. */
export async function flush(path: string): Promise<void> {
  if (process.platform === 'win32') return
  const folder = await open(path)
  try {
    await folder.sync()
  } catch (error) {
    if (!hasCode(error, 'EINVAL')) throw error
  } finally {
    await folder.close()
  }
}
