import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Reader } from './encoding.js'
import { fragmentsOf } from './log-records.js'

const [LOG_NUMBER, NEXT_FILE_NUMBER, TABLE_REMOVED, TABLE_ADDED] = [2, 3, 6, 7]
/** The fields that follow each tag in a record: `n` is a number, `b` is bytes with a length. */
const FIELDS: Record<number, string> = {
  1: 'b',
  2: 'n',
  3: 'n',
  4: 'n',
  5: 'nb',
  6: 'nn',
  7: 'nnnbb',
  9: 'n',
}

/** Which files make up a database. Files go by their numbers. */
export interface Manifest {
  /** The oldest log that is still needed. */
  log?: number
  nextFile?: number
  /** The tables in use, by level and number, since a table can move to another level. */
  tables: Map<string, { number: number; size: number }>
  /** Also the tables that have since been replaced. */
  everListed: Set<number>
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
      if (endsRecord) apply(new Reader(Buffer.concat(parts.splice(0))), manifest)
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

function apply(record: Reader, manifest: Manifest): void {
  while (!record.done) {
    const tag = record.varint()
    const [first = 0, number = 0, size = 0] = Array.from(FIELDS[tag] ?? '', (field) =>
      field === 'b' ? record.take(record.varint()).length : record.varint(),
    )
    if (tag === LOG_NUMBER) manifest.log = first
    if (tag === NEXT_FILE_NUMBER) manifest.nextFile = first
    if (tag === TABLE_REMOVED) manifest.tables.delete(`${first}/${number}`)
    if (tag === TABLE_ADDED) {
      manifest.tables.set(`${first}/${number}`, { number, size })
      manifest.everListed.add(number)
    }
  }
}
