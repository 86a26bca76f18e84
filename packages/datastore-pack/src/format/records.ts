// The index of a segment: what is known of its records without reading them. It has two parts.
//
//   rows   for each record, three 32-bit numbers: the hash of its key, the offset of its end, the CRC-32 of its value
//   keys   for each record, its sequence number as a double, the length of its key as a byte, and the key
//
// A journal's commit holds both for the records that it adds. An index file holds both for a sealed segment,
// followed by the number of rows and a CRC-32 of all before it. Numbers are little-endian.
import { crc32 } from 'node:zlib'
import { CAR_HEADER, type StoredKey } from './section.js'

export const ROW_BYTES = 12
/** What the keys part takes for a record, beside the key. */
export const KEY_ENTRY_BYTES = 9
const FILE_END_BYTES = 8

export interface IndexParts {
  /** Signed, since V8 would put larger numbers on the heap. */
  rows: Int32Array
  keys: Buffer
}

export interface KeyEntry {
  ordinal: number
  /** Grows with the order of writing, and stays with a record when compaction moves it. */
  sequence: number
  key: StoredKey
}

/** Signed, as in `rows`. */
export const checksumOf = (value: Uint8Array): number => crc32(value) | 0

/** Deno's `crc32` takes no array but one of bytes. */
export const checksumOfRows = (rows: Int32Array): number => crc32(bytesOf(rows))

/** The seed is random for each store, so that nobody can choose keys that share a bucket. */
export function hashOf(key: StoredKey, seed: number): number {
  let hash = seed | 0
  for (let at = 0; at < key.length; at++) {
    hash = Math.imul(hash ^ (key[at] as number), 0x9e3779b1)
    hash ^= hash >>> 15
  }
  hash = Math.imul(hash, 0x85ebca6b)
  return hash ^ (hash >>> 13)
}

export const bytesOf = ({ buffer, byteOffset, byteLength }: ArrayBufferView): Buffer =>
  Buffer.from(buffer, byteOffset, byteLength)

/** Copies only if the bytes are not aligned. */
export function wordsOf(bytes: Uint8Array): Int32Array {
  const aligned = bytes.byteOffset % 4 === 0 ? bytes : new Uint8Array(bytes)
  return new Int32Array(aligned.buffer, aligned.byteOffset, aligned.length >>> 2)
}

/** The index of consecutive records. A record's ordinal is its place among them. */
export class Records {
  count: number
  /** The length of the keys part, also while that is not in memory. */
  keyBytes: number
  #rows: Int32Array
  #keys: Buffer
  readonly #start: number

  /** `start` is the offset of the first record in its file. */
  constructor(
    { rows = new Int32Array(), keys = Buffer.alloc(0) }: Partial<IndexParts> = {},
    start: number = CAR_HEADER.length,
  ) {
    this.#rows = rows
    this.#keys = keys
    this.#start = start
    this.count = rows.length / 3
    this.keyBytes = keys.length
  }

  get rows(): Int32Array {
    return this.#rows.subarray(0, 3 * this.count)
  }

  /** `undefined` unless they are in memory. */
  get keys(): Buffer | undefined {
    return this.#keys.length < this.keyBytes ? undefined : this.#keys.subarray(0, this.keyBytes)
  }

  /** The offset at which the records end. */
  get bytes(): number {
    return this.startOf(this.count)
  }

  get checksum(): number {
    return checksumOfRows(this.rows)
  }

  get indexFileBytes(): number {
    return this.count * ROW_BYTES + this.keyBytes + FILE_END_BYTES
  }

  hashOf(ordinal: number): number {
    return this.#rows[3 * ordinal] as number
  }

  startOf(ordinal: number): number {
    return ordinal === 0 ? this.#start : (this.#rows[3 * ordinal - 2] as number)
  }

  lengthOf(ordinal: number): number {
    return this.startOf(ordinal + 1) - this.startOf(ordinal)
  }

  checksumOf(ordinal: number): number {
    return this.#rows[3 * ordinal + 2] as number
  }

  add(key: StoredKey, sequence: number, hash: number, length: number, checksum: number): void {
    this.makeRoom(1, KEY_ENTRY_BYTES + key.length)
    const rows = this.#rows
    const row = 3 * this.count
    const keys = this.#keys
    rows[row] = hash
    rows[row + 1] = this.bytes + length
    rows[row + 2] = checksum
    let at = keys.writeDoubleLE(sequence, this.keyBytes)
    keys[at++] = key.length
    for (let n = 0; n < key.length; n++) keys[at++] = key[n] as number
    this.keyBytes = at
    this.count++
  }

  append({ rows, keys }: IndexParts): void {
    this.makeRoom(rows.length / 3, keys.length)
    this.#rows.set(rows, 3 * this.count)
    this.#keys.set(keys, this.keyBytes)
    this.count += rows.length / 3
    this.keyBytes += keys.length
  }

  /** For records to which none is added any more. Only the rows stay in memory. */
  dropKeys(): void {
    this.#keys = Buffer.alloc(0)
    if (this.#rows.buffer.byteLength > this.count * ROW_BYTES) this.#rows = this.rows.slice()
  }

  /** Spares growing in steps, where it is known how many records and bytes of keys will be added. */
  makeRoom(count: number, keyBytes: number): void {
    if (3 * (this.count + count) > this.#rows.length) {
      const rows = new Int32Array(3 * Math.max(this.count + count, 2 * this.count))
      rows.set(this.rows)
      this.#rows = rows
    }
    if (this.keyBytes + keyBytes > this.#keys.length) {
      const keys = Buffer.allocUnsafe(Math.max(this.keyBytes + keyBytes, 2 * this.keyBytes))
      keys.set(this.#keys)
      this.#keys = keys
    }
  }
}

/** Each key is a view of `keys`. */
export function* keyEntries(keys: Buffer, count = Infinity): Generator<KeyEntry> {
  for (let at = 0, ordinal = 0; at < keys.length && ordinal < count; ordinal++) {
    const length = keys[at + 8] as number
    const key = new Uint8Array(keys.buffer, keys.byteOffset + at + KEY_ENTRY_BYTES, length)
    yield { ordinal, sequence: keys.readDoubleLE(at), key }
    at += KEY_ENTRY_BYTES + length
  }
}

export function encodeIndexFile({ rows, keys }: IndexParts): Buffer {
  const file = Buffer.concat([bytesOf(rows), keys, Buffer.alloc(FILE_END_BYTES)])
  file.writeUInt32LE(rows.length / 3, file.length - 8)
  file.writeUInt32LE(crc32(file.subarray(0, -4)), file.length - 4)
  return file
}

/** `undefined` if the file is damaged. */
export function decodeIndexFile(bytes: Uint8Array): IndexParts | undefined {
  const file = bytesOf(bytes)
  if (file.length < FILE_END_BYTES || crc32(file.subarray(0, -4)) !== file.readUInt32LE(file.length - 4))
    return undefined
  const rowsEnd = file.readUInt32LE(file.length - 8) * ROW_BYTES
  return { rows: wordsOf(file.subarray(0, rowsEnd)), keys: file.subarray(rowsEnd, -FILE_END_BYTES) }
}
