import { mkdir, mkdtemp, open, readdir, rm, rmdir, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'

// What LevelDB's own interface cannot do is done on its files. None of this may open the file LOCK: closing
// any descriptor of it would release the process's lock.

/** LevelDB removes files in the background, so any that was just listed may be gone. */
export async function unlessGone<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined
    throw error
  }
}

/** The size of the folder and its files, as go-ds-leveldb measures it. */
export async function folderSize(path: string): Promise<number> {
  let total = (await stat(path)).size
  for (const name of await readdir(path)) total += (await unlessGone(stat(join(path, name))))?.size ?? 0
  return total
}

/** Makes the folder and its parents where they are missing, durably. */
export async function makeFolder(path: string): Promise<void> {
  const outermost = await mkdir(path, { recursive: true })
  const made: string[] = []
  for (let at = path; outermost !== undefined && at.length >= outermost.length; at = dirname(at))
    made.push(at)
  try {
    for (const folder of made) await flushFolder(dirname(folder))
  } catch (error) {
    // The next call would take these folders for durable.
    for (const folder of made) await Promise.allSettled([rmdir(folder)])
    throw error
  }
}

export async function inTemporaryFolder<T>(work: (folder: string) => Promise<T>): Promise<T> {
  const folder = await mkdtemp(join(tmpdir(), 'stowage-level-'))
  try {
    return await work(folder)
  } finally {
    await rm(folder, { recursive: true, force: true })
  }
}

/**
 * Flushes every write-ahead log. A synchronous write would only flush the newest, while an older one holds
 * the only copy of its writes until it has been turned into a table, which LevelDB does flush.
 */
export async function flushLogs(path: string): Promise<void> {
  const logs = (await readdir(path)).filter((name) => name.endsWith('.log'))
  for (const name of logs) await unlessGone(flushFile(join(path, name)))
  await flushFolder(path)
}

export function flushFile(path: string): Promise<void> {
  // Windows flushes only what is open for writing.
  return flush(path, process.platform === 'win32' ? 'r+' : 'r')
}

export async function flushFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return
  try {
    await flush(path, 'r')
  } catch (error) {
    // Some file systems have no way to flush a folder.
    if (!['EINVAL', 'ENOTSUP'].includes((error as NodeJS.ErrnoException).code ?? '')) throw error
  }
}

async function flush(path: string, flags: string): Promise<void> {
  const file = await open(path, flags)
  try {
    await file.sync()
  } finally {
    await file.close()
  }
}
