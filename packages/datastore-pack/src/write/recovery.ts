// What a writer does before it takes calls: it makes a new store, or finishes what the last writer left.
import { randomInt } from 'node:crypto'
import { mapConcurrently, printable } from '@stowage/datastore-core/internal'
import { damagedStore } from '../damage.js'
import type { Folder } from '../folder.js'
import { isPackFile, JOURNAL, NEXT_JOURNAL, parseFileName } from '../format/file-names.js'
import type { Catalog } from '../state/catalog.js'
import type { JournalPosition } from '../state/journal-reader.js'
import { Segment } from '../state/segment.js'
import { cutTo, installJournal, prepareJournal } from './journal-writer.js'

/** What a file system or a file manager puts in any folder. */
const HARMLESS = ['lost+found', '.DS_Store']

/** Whether the folder has a store. Rejects if it has the remains of one, or something else. */
export async function hasStore(folder: Folder): Promise<boolean> {
  const names = await folder.list()
  if (names.includes(JOURNAL)) return true
  if (names.some((name) => parseFileName(name) !== undefined))
    throw damagedStore(`${folder.at(JOURNAL)} is missing. It says which blocks of the segments are deleted.`)
  const other = names.find((name) => !isPackFile(name) && !HARMLESS.includes(name))
  if (other !== undefined)
    throw new Error(`the folder is not empty, and is no packed store: it has ${printable(other)}`)
  return false
}

export async function createStore(folder: Folder): Promise<void> {
  await prepareJournal(folder, { seed: randomInt(2 ** 32), sealed: [], open: Segment.empty(1, 0), spare: 2 })
  await installJournal(folder)
}

/** The segment files that a crash has left behind. Rejects if they may hold blocks that the journal has not heard of. */
export async function leftoversIn(folder: Folder, catalog: Catalog): Promise<string[]> {
  const names = await folder.list()
  const used = catalog.segments.filter(({ count }) => count > 0)
  const known = new Set(used.flatMap(({ file, indexFile }) => [file, indexFile]))
  const leftovers = names.filter((name) => parseFileName(name) !== undefined && !known.has(name))
  // Compaction removes a segment or cuts it short, and a leftover may then have the only copy of its records.
  const isShort = async ({ file, bytes }: Segment): Promise<boolean> =>
    ((await folder.sizeOf(file)) ?? 0) < bytes
  const lacksRecords = leftovers.length > 0 && (await mapConcurrently(used, isShort)).includes(true)
  const highest = Math.max(catalog.layout.open.number, catalog.layout.spare)
  for (const name of leftovers) {
    const { number = 0, isCar } = parseFileName(name) ?? {}
    if (isCar && (lacksRecords || number > highest))
      throw damagedStore(
        `${folder.at(JOURNAL)} does not name ${name}, and seems to be older, as if the files had been copied at different times.`,
      )
  }
  return leftovers
}

/** Returns whether the open segment can be added to. It needs no free room. */
export async function recover(
  folder: Folder,
  catalog: Catalog,
  { end, unconfirmed }: JournalPosition,
): Promise<boolean> {
  const leftovers = await leftoversIn(folder, catalog)
  // The last writer may have been killed between renaming the journal and flushing the folder.
  await folder.flush()
  await mapConcurrently([NEXT_JOURNAL, ...leftovers], (file) => folder.remove(file))
  const { open, sealed } = catalog.layout
  await mapConcurrently(sealed, ({ file, bytes }) => cutTo(folder, file, bytes))
  const isOpenWhole = open.count === 0 || ((await cutTo(folder, open.file, open.bytes)) ?? 0) >= open.bytes
  if (unconfirmed !== undefined) {
    await writeAgain(folder, open.file, unconfirmed.records, open.bytes)
    await writeAgain(folder, JOURNAL, unconfirmed.frames, end)
  }
  return isOpenWhole
}

/** A flush alone would not do: if one failed for the last writer, the system takes these bytes for written. */
async function writeAgain(folder: Folder, file: string, offset: number, end: number): Promise<void> {
  if (end === offset) return
  const path = folder.at(file)
  const { bytes } = await folder.readRanges([{ file, offset, length: end - offset }])
  await folder.inOrder({ op: 'writeAt', path, offset, bytes }, { op: 'flushFile', path })
}
