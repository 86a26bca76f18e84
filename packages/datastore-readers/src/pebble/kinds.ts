import { DELETE, PUT, type Reader, unknownKind } from '@stowage/datastore-level/internal'
import { Unsupported } from '../frame/findings.js'

// The kinds of write that pebble has added to LevelDB's.

const [LOG_DATA, SINGLE_DELETE, PUT_OVER_DELETE, SIZED_DELETE] = [3, 7, 18, 23]

export const RANGE_DELETIONS = 'range deletions'
export const RANGE_KEYS = 'range keys'
export const INGESTS = 'ingested tables'
export const BLOB_FILES = 'blob files'

const REFUSED = new Map([
  [2, 'Merge'],
  [15, RANGE_DELETIONS],
  [19, RANGE_KEYS],
  [20, RANGE_KEYS],
  [21, RANGE_KEYS],
  [22, INGESTS],
  [24, 'excised ranges'],
])

/** For a row of a table. It throws for a kind that is neither a put nor a delete. */
export function deletes(kind: number): boolean {
  if (kind === PUT || kind === PUT_OVER_DELETE) return false
  return kind === DELETE || kind === SIZED_DELETE || kind === SINGLE_DELETE || refuse(kind)
}

/** For a write in a batch. Gives the key that it deletes, if any. */
export function readOtherKind(kind: number, reader: Reader): string | undefined {
  if (kind !== LOG_DATA && kind !== SINGLE_DELETE && kind !== SIZED_DELETE) refuse(kind)
  const field = reader.latin1(reader.varint())
  if (kind === SIZED_DELETE) reader.skip(reader.varint())
  return kind === LOG_DATA ? undefined : field
}

function refuse(kind: number): never {
  const feature = REFUSED.get(kind)
  if (feature === undefined) unknownKind(kind)
  throw new Unsupported(feature)
}
