import { MalformedError } from '@stowage/datastore-level/internal'

// A columnar block has a header of its own kind, then a version (1 byte), its numbers of columns (2) and rows (4),
// and for each column a type (1) and an offset (4). One byte of padding ends it. Columns are read in place.

const VERSION = 1
const HEADER_BYTES = 7
const COLUMN_HEADER_BYTES = 5
const [BITS, NUMBERS, STRINGS, PREFIXED_STRINGS] = [1, 2, 3, 4]
const HAS_BASE = 0x80
const ALL_ZERO = 1

export class ColumnarBlock {
  readonly rows: number
  readonly #bytes: Buffer
  readonly #columns: number
  readonly #headers: number

  constructor(bytes: Buffer, columns: number, ownHeaderBytes = 0) {
    this.#bytes = bytes
    this.#columns = columns
    this.#headers = ownHeaderBytes + HEADER_BYTES
    if (
      bytes.length <= this.#headers + columns * COLUMN_HEADER_BYTES ||
      bytes[ownHeaderBytes] !== VERSION ||
      bytes.readUInt16LE(ownHeaderBytes + 1) !== columns
    ) {
      throw new MalformedError('a columnar block has a bad header')
    }
    this.rows = bytes.readUInt32LE(ownHeaderBytes + 3)
    // A column of equal values takes no room, but keys do. This bounds the time that a loop over the rows takes.
    if (this.rows > bytes.length) throw new MalformedError('a columnar block claims too many rows')
  }

  bits(column: number): Bits {
    return this.#checked(column, new Bits(this.#bytes, this.#start(column, BITS), this.rows))
  }

  numbers(column: number): Numbers {
    return this.#checked(column, new Numbers(this.#bytes, this.#start(column, NUMBERS), this.rows))
  }

  strings(column: number): Strings {
    return this.#checked(column, new Strings(this.#bytes, this.#start(column, STRINGS), this.rows))
  }

  prefixedStrings(column: number): PrefixedStrings {
    const start = this.#start(column, PREFIXED_STRINGS)
    return this.#checked(column, new PrefixedStrings(this.#bytes, start, this.rows))
  }

  #start(column: number, type: number): number {
    const header = this.#headers + column * COLUMN_HEADER_BYTES
    if (this.#bytes[header] !== type) throw new MalformedError('a column has the wrong type')
    return this.#bytes.readUInt32LE(header + 1)
  }

  #checked<Column extends { end: number }>(column: number, decoded: Column): Column {
    const next = column + 1
    const end =
      next === this.#columns
        ? this.#bytes.length - 1
        : this.#bytes.readUInt32LE(this.#headers + next * COLUMN_HEADER_BYTES + 1)
    if (decoded.end !== end || end >= this.#bytes.length)
      throw new MalformedError('a column has the wrong length')
    return decoded
  }
}

/** One bit for each row, in words of 64, and then one bit for each word. */
export class Bits {
  readonly end: number
  readonly #bytes: Buffer
  readonly #start: number | undefined

  constructor(bytes: Buffer, at: number, rows: number) {
    const words = Math.ceil(rows / 64)
    this.#bytes = bytes
    this.#start = bytes[at] === ALL_ZERO ? undefined : aligned(at + 1, 8)
    this.end = this.#start === undefined ? at + 1 : this.#start + 8 * (words + Math.ceil(words / 64))
  }

  at(row: number): boolean {
    if (this.#start === undefined) return false
    return ((this.#bytes[this.#start + (row >>> 3)] as number) & (1 << (row & 7))) !== 0
  }
}

/** Numbers of one width, which may be 0 bytes, and perhaps a base that is added to each. Exact up to 2^53. */
export class Numbers {
  readonly end: number
  readonly #bytes: Buffer
  readonly #start: number
  readonly #width: number
  readonly #base: number

  constructor(bytes: Buffer, at: number, rows: number) {
    // A column without rows lacks even the byte that gives its encoding.
    const encoding = rows === 0 ? 0 : (bytes[at] ?? 0)
    const hasBase = encoding >= HAS_BASE
    const width = encoding % HAS_BASE
    this.#bytes = bytes
    this.#width = width
    this.#start = rows === 0 ? at : aligned(at + (hasBase ? 9 : 1), width || 1)
    this.end = this.#start + rows * width
    if (width > 8 || (width & (width - 1)) !== 0 || this.end > bytes.length) {
      throw new MalformedError('a column of numbers has a bad encoding')
    }
    this.#base = hasBase ? uint64At(bytes, at + 1) : 0
  }

  at(row: number): number {
    const bytes = this.#bytes
    const at = this.#start + row * this.#width
    switch (this.#width) {
      case 0:
        return this.#base
      case 1:
        return this.#base + (bytes[at] as number)
      case 2:
        return this.#base + ((bytes[at] as number) | ((bytes[at + 1] as number) << 8))
      case 4:
        return this.#base + bytes.readUInt32LE(at)
      default:
        return this.#base + uint64At(bytes, at)
    }
  }
}

/** The offsets at which the strings begin and the last one ends, and then their bytes. */
export class Strings {
  readonly end: number
  readonly bytes: Buffer
  readonly #offsets: Numbers
  readonly #count: number

  constructor(bytes: Buffer, at: number, count: number) {
    this.bytes = bytes
    this.#offsets = new Numbers(bytes, at, count === 0 ? 0 : count + 1)
    this.#count = count
    this.end = this.startOf(count)
    for (let index = 0; index < count; index++)
      if (this.startOf(index) > this.startOf(index + 1))
        throw new MalformedError('the offsets of a column are out of order')
  }

  /** The offset in the block of the first string's bytes, or of what precedes them. */
  get start(): number {
    return this.#offsets.end
  }

  startOf(index: number): number {
    return this.#offsets.end + this.#offsets.at(index)
  }

  at(index: number): Buffer {
    return this.bytes.subarray(this.startOf(index), this.startOf(index + 1))
  }

  /** With one character for each byte. */
  all(): string[] {
    const strings: string[] = []
    for (let index = 0; index < this.#count; index++)
      strings.push(this.bytes.toString('latin1', this.startOf(index), this.startOf(index + 1)))
    return strings
  }

  /** Whether no string has any bytes. */
  get isEmpty(): boolean {
    return this.end === this.start
  }
}

/** Where a string is put together. */
let scratch = Buffer.allocUnsafeSlow(0)

/**
 * Sorted strings, each in three parts: a prefix that all share, the prefix of its bundle of 2^N rows, and the rest.
 * The first part precedes a list of strings, which has each bundle's prefix and then the rests of that bundle's rows.
 */
export class PrefixedStrings {
  readonly end: number
  readonly #parts: Strings
  readonly #rows: number
  readonly #bundleRows: number

  constructor(bytes: Buffer, at: number, rows: number) {
    this.#rows = rows
    this.#bundleRows = 2 ** bytes.readUInt8(at)
    this.#parts = new Strings(bytes, at + 1, rows + Math.ceil(rows / this.#bundleRows))
    this.end = this.#parts.end
  }

  /** With one character for each byte. */
  all(): string[] {
    const parts = this.#parts
    const { bytes } = parts
    const strings: string[] = []
    // The parts of one string are no longer together than the column.
    if (scratch.length < this.end - parts.start) scratch = Buffer.allocUnsafeSlow(this.end - parts.start)
    const string = scratch
    let from = parts.start
    let part = 0
    const append = (length: number): number => {
      const end = parts.startOf(part++)
      // For so few bytes, a loop is faster than `copy`.
      while (from < end) string[length++] = bytes[from++] as number
      return length
    }
    const shared = append(0)
    for (let row = 0, prefix = 0; row < this.#rows; row++) {
      const startsBundle = row % this.#bundleRows === 0
      if (startsBundle) prefix = append(shared)
      const length = append(prefix)
      // An empty rest repeats the row before it.
      strings.push(
        length === prefix && !startsBundle
          ? (strings[row - 1] as string)
          : string.toString('latin1', 0, length),
      )
    }
    return strings
  }
}

function aligned(offset: number, width: number): number {
  return Math.ceil(offset / width) * width
}

function uint64At(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32
}
