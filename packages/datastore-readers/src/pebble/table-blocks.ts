import {
  CHECKSUM_BYTES,
  contentsOf,
  type Extent,
  entriesIn,
  extentsIn,
  MalformedError,
  PUT,
} from '@stowage/datastore-level/internal'
import type { Rows, Value } from '../frame/engine.js'
import { Unsupported } from '../frame/findings.js'
import { ColumnarBlock } from './columns.js'
import { BLOB_FILES, deletes } from './kinds.js'

// The blocks of a table, in LevelDB's rows or in pebble's columns.

const COMPRESSIONS = new Map([
  [7, 'zstd compression'],
  [8, 'MinLZ compression'],
])
/** Marks a row that a newer one in the same table hides. Sequence numbers say the same. */
const OBSOLETE = 64
/** The top two bits of a value's prefix say where the value is. */
const [IN_PLACE, IN_BLOB_FILE, IN_VALUE_BLOCK] = [0, 1, 2]
/** The prefixes that pebble writes with its default comparer. The third bit says that the row before has the same key. */
const BYTEWISE_PREFIXES = [0x00, 0x20, 0xa0]
/** The columns of a block of data. A comparer may split each key in two, and the bytewise one does not. */
const [KEYS, KEY_SUFFIXES, TRAILERS, VALUES, HAS_VALUE_PREFIX, DATA_COLUMNS] = [0, 1, 2, 4, 5, 7]
const DATA_HEADER_BYTES = 4
const [LAST_KEYS, OFFSETS, LENGTHS, INDEX_COLUMNS] = [0, 1, 2, 4]

/** Gives the value at a place in the table's value blocks. */
export type ValueFinder = (handle: Buffer) => Value

/** Verifies a stored block, and gives its contents. */
export function unpack(stored: Buffer): Buffer {
  const block = contentsOf(stored)
  if (block !== undefined) return block
  const type = stored.at(-1 - CHECKSUM_BYTES) as number
  throw new Unsupported(COMPRESSIONS.get(type) ?? `the compression of type ${type}`)
}

/** The names and values of the properties, or of the index of meta blocks. */
export function namedValuesIn(block: Buffer, isColumnar: boolean): Map<string, Buffer> {
  if (!isColumnar) {
    const { keys, valueStarts, valueEnds } = entriesIn(block, 'plain')
    return new Map(keys.map((key, at) => [key, block.subarray(valueStarts[at], valueEnds[at])]))
  }
  const columns = new ColumnarBlock(block, 2)
  const [names, values] = [columns.strings(0), columns.strings(1)]
  return new Map(names.all().map((name, at) => [name, values.at(at)]))
}

export function indexIn(block: Buffer, isColumnar: boolean): { lastKeys: string[]; extents: Extent[] } {
  if (!isColumnar) {
    const entries = entriesIn(block)
    return { lastKeys: entries.keys, extents: extentsIn(block, entries) }
  }
  const columns = new ColumnarBlock(block, INDEX_COLUMNS)
  const lastKeys = columns.strings(LAST_KEYS).all()
  const [offsets, lengths] = [columns.numbers(OFFSETS), columns.numbers(LENGTHS)]
  return {
    lastKeys,
    extents: lastKeys.map((_, at) => ({ start: offsets.at(at), end: offsets.at(at) + lengths.at(at) + 1 })),
  }
}

/** `find` is `undefined` for a table from before value prefixes. */
export function rowsIn(block: Buffer, find: ValueFinder | undefined): Rows {
  const { keys, sequences, kinds, valueStarts, valueEnds } = entriesIn(block)
  const isDelete = kinds.map((kind) => deletes(kind & ~OBSOLETE))
  const isPrefixed = (at: number): boolean => ((kinds[at] as number) & ~OBSOLETE) === PUT
  if (find)
    for (let at = 0; at < keys.length; at++)
      if (isPrefixed(at)) checkPrefix(block, valueStarts[at] as number, valueEnds[at] as number)
  return {
    keys,
    sequences,
    bytes: block.length,
    isDelete: (at) => isDelete[at] as boolean,
    valueAt(at) {
      const value = block.subarray(valueStarts[at], valueEnds[at])
      return find && isPrefixed(at) ? valueBehindPrefix(value, find) : value
    },
  }
}

/** The size of all values in a block of rows, unless one of them shows that its table has no value prefixes. */
export function valueBytesIn(block: Buffer): number | 'unprefixed' {
  const { kinds, valueStarts, valueEnds } = entriesIn(block)
  let bytes = 0
  for (const [at, kind] of kinds.entries()) {
    const value = block.subarray(valueStarts[at], valueEnds[at])
    if ((kind & ~OBSOLETE) === PUT && !BYTEWISE_PREFIXES.includes(value[0] as number)) return 'unprefixed'
    bytes += value.length
  }
  return bytes
}

export function columnarRowsIn(block: Buffer, find: ValueFinder): Rows {
  const columns = new ColumnarBlock(block, DATA_COLUMNS, DATA_HEADER_BYTES)
  if (!columns.strings(KEY_SUFFIXES).isEmpty) throw new Unsupported('a comparer that splits keys')
  const trailers = columns.numbers(TRAILERS)
  const values = columns.strings(VALUES)
  const hasPrefix = columns.bits(HAS_VALUE_PREFIX)
  const sequences: number[] = []
  for (let at = 0; at < columns.rows; at++) {
    const trailer = trailers.at(at)
    if (trailer > Number.MAX_SAFE_INTEGER) throw new Unsupported('sequence numbers of more than 45 bits')
    deletes(trailer & 0xff)
    sequences.push(Math.floor(trailer / 256))
    if (hasPrefix.at(at)) checkPrefix(block, values.startOf(at), values.startOf(at + 1))
  }
  return {
    keys: columns.prefixedStrings(KEYS).all(),
    sequences,
    bytes: block.length,
    isDelete: (at) => deletes(trailers.at(at) & 0xff),
    valueAt: (at) => (hasPrefix.at(at) ? valueBehindPrefix(values.at(at), find) : values.at(at)),
  }
}

function checkPrefix(block: Buffer, start: number, end: number): void {
  const place = start < end ? (block[start] as number) >>> 6 : undefined
  if (place === IN_BLOB_FILE) throw new Unsupported(BLOB_FILES)
  if (place !== IN_PLACE && place !== IN_VALUE_BLOCK) throw new MalformedError('a value has a bad prefix')
}

function valueBehindPrefix(stored: Buffer, find: ValueFinder): Value {
  return (stored[0] as number) >>> 6 === IN_PLACE ? stored.subarray(1) : find(stored.subarray(1))
}
