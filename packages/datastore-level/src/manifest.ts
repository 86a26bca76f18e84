import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Reader, unlessMalformed } from './encoding.js'
import { fragmentsOf } from './log-records.js'
import { userKeyOf } from './table-format.js'

const [COMPARATOR, LOG_NUMBER, NEXT_FILE_NUMBER, LAST_SEQUENCE, COMPACT_POINTER] = [1, 2, 3, 4, 5]
const [TABLE_REMOVED, TABLE_ADDED, PREVIOUS_LOG_NUMBER] = [6, 7, 9]

export interface ListedTable {
  level: number
  number: number
  size: number
  /** Its first and last key, with one character for each byte. */
  smallest: string
  largest: string
}

/** Which files make up a database. Files go by their numbers. */
export interface Manifest {
  /** The name of the order of keys. */
  comparator?: string
  /** The oldest log that is still needed. */
  log?: number
  /** One more log that is needed, which only early versions of LevelDB name. */
  previousLog?: number
  nextFile?: number
  lastSequence?: number
  /** A tag that LevelDB does not have. The rest of its record is unread. */
  unknownTag?: number
  /** The tables in use, by level and number, since a table can move to another level. */
  tables: Map<string, ListedTable>
  /** Also the tables that have since been replaced, if this is to be kept. */
  everListed?: Set<number>
}

export const isLog = (name: string): boolean => /^\d+\.log$/.test(name)
export const isTable = (name: string): boolean => /^\d+\.(ldb|sst)$/.test(name)
export const numberOf = (name: string): number => Number.parseInt(name, 10)
export const fileNumber = (number: number): string => String(number).padStart(6, '0')

export async function currentManifest(folder: string): Promise<string> {
  return (await readFile(join(folder, 'CURRENT'), 'latin1')).trim()
}

/** Reads up to the first record that is not whole. */
export async function readManifest(path: string): Promise<Manifest> {
  const manifest: Manifest = { tables: new Map(), everListed: new Set() }
  const parts: Buffer[] = []
  for await (const fragments of fragmentsOf(path)) {
    for (const { data, endsRecord } of fragments) {
      if (data === undefined) return manifest
      parts.push(data)
      if (endsRecord && !unlessMalformed(() => applyEdit(Buffer.concat(parts.splice(0)), manifest)))
        return manifest
    }
  }
  return manifest
}

/** The tables in use that are among these files, newest first. */
export function tablesAmong(names: string[], { tables }: Manifest): Array<{ name: string; size: number }> {
  const byNumber = new Map(names.filter(isTable).map((name) => [numberOf(name), name]))
  return [...tables.values()]
    .sort((a, b) => b.number - a.number)
    .flatMap(({ number, size }) => {
      const name = byNumber.get(number)
      return name === undefined ? [] : { name, size }
    })
}

/** Reads the fields of a tag that a format has added to LevelDB's. `false` if it does not know the tag either. */
export type TagReader = (tag: number, reader: Reader, added: ListedTable[]) => boolean

/** Changes the manifest as one of its records says, and returns it. */
export function applyEdit(record: Buffer, manifest: Manifest, readOtherTag?: TagReader): Manifest {
  const reader = new Reader(record)
  const text = (): string => reader.latin1(reader.varint())
  const added: ListedTable[] = []
  while (!reader.done && manifest.unknownTag === undefined) {
    const tag = reader.varint()
    if (tag === COMPARATOR) manifest.comparator = text()
    else if (tag === LOG_NUMBER) manifest.log = reader.varint()
    else if (tag === PREVIOUS_LOG_NUMBER) manifest.previousLog = reader.varint()
    else if (tag === NEXT_FILE_NUMBER) manifest.nextFile = reader.varint()
    else if (tag === LAST_SEQUENCE) manifest.lastSequence = reader.varint()
    else if (tag === COMPACT_POINTER) {
      reader.varint()
      text()
    } else if (tag === TABLE_REMOVED) manifest.tables.delete(`${reader.varint()}/${reader.varint()}`)
    else if (tag === TABLE_ADDED) {
      const [level, number, size] = [reader.varint(), reader.varint(), reader.varint()]
      added.push({ level, number, size, smallest: userKeyOf(text()), largest: userKeyOf(text()) })
    } else if (!readOtherTag?.(tag, reader, added)) manifest.unknownTag = tag
  }
  for (const table of added) {
    manifest.tables.set(`${table.level}/${table.number}`, table)
    manifest.everListed?.add(table.number)
  }
  return manifest
}
