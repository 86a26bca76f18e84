import { mkdir, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { BEFORE_KEYS, bytesOf, compact, type Database } from './database.js'
import { fileNumber } from './manifest.js'
import { withLevel } from './new-level.js'
import type { StoredWrite } from './sound-writes.js'

type Writes = () => AsyncIterable<StoredWrite[]>

/**
 * Makes a LevelDB in `folder` with the newest of the writes of each key. Its logs and tables have numbers above
 * `lastNumber`.
 *
 * LevelDB's own repair is not used. It reads without checksums, and leaves tables in an order in which `get` can
 * find an older value first.
 */
export async function rebuild(folder: string, writes: Writes, lastNumber: number): Promise<void> {
  const scratch = join(folder, 'sequences')
  await mkdir(scratch, { recursive: true })
  // LevelDB numbers its files on from the last log that it finds.
  await writeFile(join(folder, `${fileNumber(lastNumber)}.log`), '')
  await withLevel(scratch, async (sequences) => {
    await noteNewest(writes, sequences)
    await withLevel(folder, (db) => copyNewest(writes, sequences, db))
  })
  await rm(scratch, { recursive: true })
}

async function noteNewest(writes: Writes, sequences: Database): Promise<void> {
  for await (const group of writes()) {
    group.sort((a, b) => a.sequence - b.sequence)
    const newest = await newestOf(group, sequences)
    const batch = sequences.batch()
    for (const [at, { key, sequence }] of group.entries())
      if (sequence > (newest[at] as number)) batch.put(key, Buffer.from(String(sequence)))
    await batch.write()
  }
}

async function copyNewest(writes: Writes, sequences: Database, db: Database): Promise<void> {
  for await (const group of writes()) {
    const newest = await newestOf(group, sequences)
    const batch = db.batch()
    for (const [at, { key, sequence, value }] of group.entries())
      if (value !== null && sequence === newest[at]) batch.put(key, value)
    await batch.write()
  }
  // LevelDB flushes a table as it makes it. Only a write shows whether that has failed.
  await compact(db)
  await db.del(bytesOf(BEFORE_KEYS))
}

async function newestOf(group: StoredWrite[], sequences: Database): Promise<number[]> {
  const noted = await sequences.getMany(group.map(({ key }) => key))
  return noted.map((digits) => (digits === undefined ? -1 : Number(Buffer.from(digits).toString())))
}
