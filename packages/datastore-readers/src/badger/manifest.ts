import { Checksum, MalformedError, Reader } from '@stowage/datastore-level/internal'
import { Damage, parsing, Unsupported } from '../frame/findings.js'

export const MANIFEST = 'MANIFEST'
const MAGIC = 'Bdgr'
const VERSION = 4
const RELEASES: Record<number, string> = { 7: 'badger 2', 8: 'badger 3 or later' }
/** The file has a magic word and a version in front, and each record a length and a checksum. */
const HEADER_BYTES = 8

/** Protobuf's tags: a field's number, and then 3 bits that say whether it is a number or bytes. */
const TAGS = { change: 0x0a, id: 0x08, operation: 0x10, level: 0x18, sha256: 0x22 }
const LATER_FIELDS: Record<number, string> = { 5: 'encryption', 6: 'encryption', 7: 'compression' }
const [CREATE, DELETE] = [0, 1]

export interface ListedTable {
  id: number
  level: number
  /** Of the whole file, in hex. It is empty for a table from before badger had this. */
  sha256: string
}

/** The tables in use. A last record that is cut short is a change under way, and does not count. */
export function tablesIn(manifest: Buffer): ListedTable[] {
  checkVersion(manifest)
  const tables = new Map<number, ListedTable>()
  let at = HEADER_BYTES
  while (at + HEADER_BYTES <= manifest.length) {
    const end = at + HEADER_BYTES + manifest.readUInt32BE(at)
    if (end > manifest.length) break
    const changes = manifest.subarray(at + HEADER_BYTES, end)
    if (new Checksum().add(changes).unmasked !== manifest.readUInt32BE(at + 4))
      throw new Damage(`${MANIFEST} has a damaged record at byte ${at}`)
    parsing(MANIFEST, at, () => applyChanges(changes, tables))
    at = end
  }
  // The file gets its name only when it has its first record.
  if (at === HEADER_BYTES) throw new Damage(`${MANIFEST} is cut short`)
  return [...tables.values()]
}

function checkVersion(manifest: Buffer): void {
  if (manifest.length < HEADER_BYTES || manifest.toString('latin1', 0, MAGIC.length) !== MAGIC)
    throw new Damage(`${MANIFEST} does not begin as badger's does`)
  const version = manifest.readUInt32BE(MAGIC.length)
  if (version === VERSION) return
  // Later releases leave the upper half to the application.
  const release = RELEASES[version & 0xffff]
  throw new Unsupported(release ? `the format of ${release}` : `version ${version} of badger's format`)
}

function applyChanges(changes: Buffer, tables: Map<number, ListedTable>): void {
  for (const reader = new Reader(changes); !reader.done; ) {
    const tag = reader.varint()
    if (tag !== TAGS.change) throw unknownField(tag)
    const { operation, table } = changeIn(reader.take(reader.varint()))
    if (operation !== CREATE && operation !== DELETE)
      throw new Unsupported(`the operation ${operation} in its manifest`)
    if (tables.has(table.id) !== (operation === DELETE))
      throw new MalformedError(`table ${table.id} is made twice, or deleted before it is made`)
    if (operation === CREATE) tables.set(table.id, table)
    else tables.delete(table.id)
  }
}

function changeIn(bytes: Buffer): { operation: number; table: ListedTable } {
  const table = { id: 0, level: 0, sha256: '' }
  let operation = CREATE
  for (const reader = new Reader(bytes); !reader.done; ) {
    const tag = reader.varint()
    if (tag === TAGS.id) table.id = reader.varint()
    else if (tag === TAGS.operation) operation = reader.varint()
    else if (tag === TAGS.level) table.level = reader.varint()
    else if (tag === TAGS.sha256) table.sha256 = reader.take(reader.varint()).toString('hex')
    else throw unknownField(tag)
  }
  return { operation, table }
}

function unknownField(tag: number): Unsupported {
  const field = Math.floor(tag / 8)
  return new Unsupported(LATER_FIELDS[field] ?? `the field ${field} in its manifest`)
}
