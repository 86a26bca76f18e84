import { open, rename, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { hasCode } from '../errors.js'

export async function renameDurably(from: string, to: string): Promise<void> {
  await rename(from, to)
  await flushFolder(dirname(to))
}

export async function removeDurably(folder: string): Promise<void> {
  await rm(folder, { recursive: true, force: true })
  await flushFolder(dirname(folder))
}

/** Windows and some file systems cannot. */
async function flushFolder(path: string): Promise<void> {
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
