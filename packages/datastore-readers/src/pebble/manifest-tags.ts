import { type ListedTable, type Reader, userKeyOf } from '@stowage/datastore-level/internal'
import { Unsupported } from '../frame/findings.js'
import { BLOB_FILES, RANGE_KEYS } from './kinds.js'

// The tags that pebble has added to LevelDB's manifest.

const [TABLE, TABLE_WITH_PATH, TABLE_WITH_FIELDS, TABLE_WITH_RANGE_KEYS] = [100, 102, 103, 104]
/** How many numbers follow the tags that add and remove the files behind virtual tables, and blob files. */
const NUMBERS_AFTER = new Map([
  [105, 2],
  [106, 1],
  [107, 5],
  [108, 2],
])
const HAS_POINT_KEYS = 1
const [LAST_FIELD, VIRTUAL, SYNTHETIC_PREFIX, SYNTHETIC_SUFFIX, BLOB_REFERENCES] = [1, 66, 67, 68, 69]
/** Set in the tag of a field that a reader must understand. Every other field is a string. */
const REQUIRED = 64

export interface PebbleListedTable extends ListedTable {
  lowestSequence?: number
  /** A feature that the table uses, and that is not read. It counts only as long as the table is in use. */
  refused?: string
}

export function readPebbleTag(tag: number, reader: Reader, added: ListedTable[]): boolean {
  if (tag === TABLE || (tag >= TABLE_WITH_PATH && tag <= TABLE_WITH_RANGE_KEYS)) {
    added.push(tableIn(reader, tag))
    return true
  }
  const count = NUMBERS_AFTER.get(tag)
  if (count !== undefined) skipNumbers(reader, count)
  return count !== undefined
}

function tableIn(reader: Reader, tag: number): PebbleListedTable {
  const key = (): string => userKeyOf(reader.latin1(reader.varint()))
  const [level, number] = [reader.varint(), reader.varint()]
  if (tag === TABLE_WITH_PATH) reader.varint()
  const size = reader.varint()
  // The bounds of the point keys then precede those of the range keys.
  if (tag === TABLE_WITH_RANGE_KEYS && reader.byte() & HAS_POINT_KEYS) {
    key()
    key()
  }
  const table: PebbleListedTable = { level, number, size, smallest: key(), largest: key() }
  table.lowestSequence = reader.varint()
  reader.varint()
  if (tag >= TABLE_WITH_FIELDS) readFields(reader, table)
  if (tag === TABLE_WITH_RANGE_KEYS) table.refused = RANGE_KEYS
  return table
}

function readFields(reader: Reader, table: PebbleListedTable): void {
  for (let field = reader.varint(); field !== LAST_FIELD; field = reader.varint()) {
    if (field === VIRTUAL) {
      reader.varint()
      table.refused = 'virtual tables'
    } else if (field === BLOB_REFERENCES) {
      reader.varint()
      skipNumbers(reader, 2 * reader.varint())
      table.refused = BLOB_FILES
    } else if (field === SYNTHETIC_PREFIX || field === SYNTHETIC_SUFFIX) {
      reader.skip(reader.varint())
      table.refused = 'tables with rewritten keys'
    } else if (field & REQUIRED) throw new Unsupported(`the field ${field} in its manifest`)
    else reader.skip(reader.varint())
  }
}

function skipNumbers(reader: Reader, count: number): void {
  for (let left = count; left > 0; left--) reader.varint()
}
