import { mkdtemp, readdir, rm, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { flushFile, flushFolder } from '@stowage/disk/internal'

// What LevelDB's own interface cannot do is done on its files. None of this may open the file LOCK: closing
// any descriptor of it would release the process's lock. LevelDB removes files in the background, so any that was
// just listed may be gone.

/** The size of the folder and its files, as go-ds-leveldb measures it. */
export async function folderSize(path: string): Promise<number> {
  let total = (await stat(path)).size
  for (const name of await readdir(path)) total += (await unlessMissing(stat(join(path, name))))?.size ?? 0
  return total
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
  for (const name of logs) await unlessMissing(flushFile(join(path, name)))
  await flushFolder(path)
}
