// Writes a new journal from the segments themselves. No segment is changed, so a salvage that is killed can be run again.
import { randomInt } from 'node:crypto'
import { makeFolderDurably, runOne } from '@stowage/disk/internal'
import { isDamage } from './damage.js'
import { Folder } from './folder.js'
import {
  carNameOf,
  indexNameOf,
  JOURNAL,
  newSalvageFolder,
  parseFileName,
  SALVAGED,
} from './format/file-names.js'
import { decodeCommit, decodeFrames, decodeManifest, type SegmentName } from './format/journal.js'
import { decodeIndexFile, hashOf, keyEntries, Records } from './format/records.js'
import { type Scanned, scanSegment } from './format/scan.js'
import { listKeys } from './read/list-keys.js'
import { RecordReader } from './read/record-reader.js'
import { Catalog } from './state/catalog.js'
import { IndexFiles } from './state/index-files.js'
import { JournalReader } from './state/journal-reader.js'
import { hasBit, Segment } from './state/segment.js'
import { installJournal, prepareJournal } from './write/journal-writer.js'
import { lock } from './write/lock.js'
import { hasStore, leftoversIn } from './write/recovery.js'

export async function salvage(folder: Folder): Promise<{ backup: string } | undefined> {
  const names = (await folder.list()).sort()
  if (!names.some((name) => name === JOURNAL || parseFileName(name) !== undefined))
    throw new Error('the folder holds no packed store')
  const unlock = await lock(folder)
  try {
    return (await isSound(folder)) ? undefined : { backup: await rebuild(folder) }
  } finally {
    await unlock()
  }
}

/** Whether the store opens and lists its keys. A damaged record needs no salvage: a put or a delete mends it. */
async function isSound(folder: Folder): Promise<boolean> {
  const [catalog, indexFiles] = [new Catalog(), new IndexFiles(folder)]
  try {
    await hasStore(folder)
    await new JournalReader(folder, catalog, indexFiles).refresh()
    await leftoversIn(folder, catalog)
    for await (const _ of listKeys(catalog, indexFiles));
    return true
  } catch (error) {
    if (isDamage(error)) return false
    throw error
  }
}

async function rebuild(folder: Folder): Promise<string> {
  const backup = new Folder(folder.at(newSalvageFolder()), folder.disk)
  await makeFolderDurably(backup.path, 0o777, folder.disk)
  // Durable before any change that could make the store open again.
  await folder.write(SALVAGED, new Uint8Array(0), true)
  await folder.flush()
  const journal = await folder.read(JOURNAL)
  if (journal !== undefined) await backup.write(JOURNAL, journal, true)
  const { seed, isDead } = whatIsLeftOf(journal)
  const indexFiles = new IndexFiles(folder)
  indexFiles.maySave = () => true

  const sealed: Segment[] = []
  const { names, highest } = await segmentsIn(folder)
  for (const name of names) {
    const { records, gaps } = await recordsOf(folder, name, backup)
    const segment = new Segment({ ...name, first: sealed.at(-1)?.end ?? 0 })
    for (const { ordinal, key } of keyEntries(records.keys as Buffer)) {
      segment.add(key, segment.end, hashOf(key, seed), records.lengthOf(ordinal), records.checksumOf(ordinal))
      // After a gap, nothing tells which ordinal a record had.
      const isKnown = ordinal < (gaps[0] ?? Infinity)
      if (key.length === 0 || (isKnown && isDead(name, ordinal))) segment.markDead(ordinal)
    }
    if (segment.count === 0) continue
    await folder.run({ op: 'flushFile', path: folder.at(segment.file) })
    await indexFiles.save(segment, segment.keys as Buffer)
    segment.dropKeys()
    sealed.push(segment)
  }

  const catalog = new Catalog()
  await catalog.replace({
    seed,
    sealed,
    open: Segment.empty(highest + 1, sealed.at(-1)?.end ?? 0),
    spare: highest + 2,
  })
  await killOlderCopies(folder, catalog, indexFiles)
  await backup.flush()
  await prepareJournal(folder, catalog.layout)
  await installJournal(folder)
  return backup.path
}

/** Oldest first. Copies from different times can have one number, and all but the first are then renamed. */
async function segmentsIn(folder: Folder): Promise<{ names: SegmentName[]; highest: number }> {
  const files = (await folder.list()).sort().flatMap((file) => parseFileName(file) ?? [])
  let highest = files.reduce((highest, { number }) => Math.max(highest, number), 0)
  const names = new Map<number, SegmentName>()
  for (const found of files.filter(({ isCar }) => isCar)) {
    const name = { origin: found.origin, number: names.has(found.number) ? ++highest : found.number }
    names.set(name.number, name)
    if (name.number === found.number) continue
    for (const nameOf of [indexNameOf, carNameOf])
      await runOne(folder.disk, {
        op: 'rename',
        path: folder.at(nameOf(found)),
        to: folder.at(nameOf(name)),
        replace: false,
      })
    await folder.flush()
  }
  return { names: [...names.values()], highest }
}

/** The deletes up to the first damage still count. */
function whatIsLeftOf(journal: Buffer | undefined): {
  seed: number
  isDead(segment: SegmentName, ordinal: number): boolean
} {
  try {
    const { header, manifest, end } = decodeManifest(journal ?? Buffer.alloc(0), JOURNAL)
    const dead = new Map(manifest.sealed.map(({ number, dead }) => [number, Buffer.from(dead, 'base64')]))
    const { frames } = decodeFrames(header, (journal as Buffer).subarray(end), end)
    const killed = new Set<string>()
    // A commit that also adds records may be one whose records are lost, and the older ones are then all that is left.
    for (const { rows, kills } of frames
      .filter(({ body }) => body.length > 0)
      .map(({ body }) => decodeCommit(body)))
      for (let at = 0; at < kills.length && rows.length === 0; at += 2)
        killed.add(`${kills[at]} ${kills[at + 1]}`)
    const origins = new Map(manifest.sealed.map(({ number, origin }) => [number, origin]))
    const isDead = ({ origin, number }: SegmentName, ordinal: number): boolean =>
      origin === (origins.get(number) ?? number) &&
      (hasBit(dead.get(number) ?? new Uint8Array(), ordinal) || killed.has(`${number} ${ordinal}`))
    return { seed: manifest.seed, isDead }
  } catch (error) {
    if (!isDamage(error)) throw error
    return { seed: randomInt(2 ** 32), isDead: () => false }
  }
}

/** From the index file if it fits the segment, and else from a scan. Bytes that are no record go to the backup. */
async function recordsOf(
  folder: Folder,
  name: SegmentName,
  backup: Folder,
): Promise<Pick<Scanned, 'records' | 'gaps'>> {
  const file = carNameOf(name)
  const indexFile = await folder.read(indexNameOf(name))
  const records = new Records((indexFile && decodeIndexFile(indexFile)) ?? {})
  if (records.bytes === (await folder.sizeOf(file))) return { records, gaps: [] }
  const bytes = (await folder.read(file)) ?? new Uint8Array()
  const scanned = await scanSegment(bytes, { seed: 0, first: 0, checksHashes: true })
  for (const gap of scanned.gaps) {
    const [start, end] = [scanned.records.startOf(gap), scanned.records.startOf(gap + 1)]
    await backup.write(`${file}.at-${start}`, bytes.subarray(start, end), true)
  }
  return scanned
}

async function killOlderCopies(folder: Folder, catalog: Catalog, indexFiles: IndexFiles): Promise<void> {
  const reader = new RecordReader(folder, catalog)
  for await (const keys of listKeys(catalog, indexFiles)) {
    const found = await reader.find(keys.map((key) => ({ key, withValue: false })))
    for (const key of keys.filter((_, at) => (found[at]?.length ?? 0) > 1)) {
      // With its value, since the later copy may be one that a crash has torn.
      const [matches] = await reader.find([{ key, withValue: true }])
      const oldestFirst = (matches ?? []).sort(
        (a, b) => a.segment.first - b.segment.first || a.ordinal - b.ordinal,
      )
      const kept = oldestFirst.findLast(({ failure }) => failure === undefined) ?? oldestFirst.at(-1)
      for (const match of oldestFirst) if (match !== kept) catalog.kill(match.segment, match.ordinal)
    }
  }
}
