// A record is one section of a CARv1 file: a length, a CID and a block.
//
// A key that is the base32 of a multihash is a raw CID, and its value is the block. Any other key and its value go
// into a DAG-CBOR block, `[key, value]`, under that block's own CID. So other programs can import every segment.
import { createHash } from 'node:crypto'
import { Key } from '@stowage/interface-datastore'

/** `{ roots: [bafkqaaa], version: 1 }`, after its length. */
export const CAR_HEADER: Uint8Array = Buffer.from(
  '19a265726f6f747381d82a4500015500006776657273696f6e01',
  'hex',
)

export const MAX_KEY_BYTES = 255
/** No section has more bytes before its value. */
export const MAX_HEAD_BYTES = 304

const SLASH = 0x2f
const [CID_V1, RAW, DAG_CBOR, SHA_256, SHA_256_BYTES] = [0x01, 0x55, 0x71, 0x12, 32]
const WRAPPER_CID_BYTES = 4 + SHA_256_BYTES
const [CBOR_PAIR, CBOR_BYTES] = [0x82, 0x40]
const MAY_BE_BASE32 = /^\/[A-Z2-7]{4}/

/** A multihash, or any other key with a zero in the place of its first slash. No stored multihash begins with a zero. */
export type StoredKey = Uint8Array

/** Where the parts of a section lie in the bytes that it was read from. */
export interface Head {
  isWrapped: boolean
  keyStart: number
  keyEnd: number
  valueStart: number
  end: number
}

export function storedKeyOf(key: Key): StoredKey {
  const multihash = MAY_BE_BASE32.test(key.toString('latin1')) ? fromBase32(key) : undefined
  if (multihash !== undefined && multihashEnd(multihash, 0) === multihash.length) return multihash
  return key.uint8Array().fill(0, 0, 1)
}

export function keyOf(stored: StoredKey): Key {
  return stored[0] === 0 ? new Key(new Uint8Array(stored).fill(SLASH, 0, 1)) : Key.fromBinary(stored)
}

function fromBase32(key: Key): Uint8Array | undefined {
  try {
    return key.toBinary()
  } catch {
    // Its only failure is that the key is no base32.
    return undefined
  }
}

export function sectionLength(key: StoredKey, valueLength: number): number {
  const length = contentLength(key, valueLength)
  return varintLength(length) + length
}

function contentLength(key: StoredKey, valueLength: number): number {
  const framing =
    key[0] === 0 ? WRAPPER_CID_BYTES + 1 + cborHeadLength(key.length) + cborHeadLength(valueLength) : 2
  return framing + key.length + valueLength
}

/** Writes all of a section but the value, and returns where that goes. */
export function writeHead(target: Buffer, start: number, key: StoredKey, value: Uint8Array): number {
  let at = start
  for (let rest = contentLength(key, value.length); rest > 0; rest >>>= 7)
    target[at++] = rest > 0x7f ? 0x80 | (rest & 0x7f) : rest
  target[at++] = CID_V1
  if (key[0] !== 0) {
    target[at++] = RAW
    for (let n = 0; n < key.length; n++) target[at++] = key[n] as number
    return at
  }
  target.set([DAG_CBOR, SHA_256, SHA_256_BYTES], at)
  const blockStart = at + 3 + SHA_256_BYTES
  target[blockStart] = CBOR_PAIR
  const keyStart = writeCborHead(target, blockStart + 1, key.length)
  target.set(key, keyStart)
  target[keyStart] = SLASH
  const valueStart = writeCborHead(target, keyStart + key.length, value.length)
  target.set(
    createHash('sha256').update(target.subarray(blockStart, valueStart)).update(value).digest(),
    at + 3,
  )
  return valueStart
}

/** `undefined` unless a section as `writeHead` makes it begins here. Its end may lie beyond the bytes. */
export function readHead(bytes: Uint8Array, start: number): Head | undefined {
  const length = readVarint(bytes, start)
  const cid = start + varintLength(length)
  const end = cid + length
  if (length < 0 || bytes[cid] !== CID_V1) return undefined
  if (bytes[cid + 1] === RAW) {
    const keyEnd = multihashEnd(bytes, cid + 2)
    const fits = keyEnd > 0 && keyEnd <= end && keyEnd - cid - 2 <= MAX_KEY_BYTES
    return fits ? { isWrapped: false, keyStart: cid + 2, keyEnd, valueStart: keyEnd, end } : undefined
  }
  const block = cid + WRAPPER_CID_BYTES
  const isWrapper = bytes[cid + 1] === DAG_CBOR && bytes[cid + 2] === SHA_256 && bytes[block] === CBOR_PAIR
  const keyLength = isWrapper ? readCborHead(bytes, block + 1) : -1
  if (keyLength < 1 || keyLength > MAX_KEY_BYTES) return undefined
  const keyStart = block + 1 + cborHeadLength(keyLength)
  const keyEnd = keyStart + keyLength
  const valueLength = readCborHead(bytes, keyEnd)
  const valueStart = keyEnd + cborHeadLength(valueLength)
  const fits = valueLength >= 0 && valueStart + valueLength === end && bytes[keyStart] === SLASH
  return fits ? { isWrapped: true, keyStart, keyEnd, valueStart, end } : undefined
}

export function keyIn(bytes: Uint8Array, { isWrapped, keyStart, keyEnd }: Head): StoredKey {
  return new Uint8Array(bytes.subarray(keyStart, keyEnd)).fill(0, 0, isWrapped ? 1 : 0)
}

/** The same as comparing with `keyIn`, without the copy. */
export function hasKey(bytes: Uint8Array, { isWrapped, keyStart, keyEnd }: Head, key: StoredKey): boolean {
  if (keyEnd - keyStart !== key.length || isWrapped !== (key[0] === 0)) return false
  for (let at = isWrapped ? 1 : 0; at < key.length; at++) if (bytes[keyStart + at] !== key[at]) return false
  return true
}

/** Whether a whole section's block has the hash in its CID. `undefined` if that is no SHA-256. */
export function matchesCid(bytes: Uint8Array, start: number, { end }: Head): boolean | undefined {
  const multihash = start + varintLength(readVarint(bytes, start)) + 2
  if (bytes[multihash] !== SHA_256 || bytes[multihash + 1] !== SHA_256_BYTES) return undefined
  const block = multihash + 2 + SHA_256_BYTES
  const digest = createHash('sha256').update(bytes.subarray(block, end)).digest()
  return digest.equals(bytes.subarray(multihash + 2, block))
}

/** -1 if no multihash begins here. An identity hash does not count, since Kubo would not store its block. */
function multihashEnd(bytes: Uint8Array, start: number): number {
  const code = readVarint(bytes, start)
  const size = code > 0 ? readVarint(bytes, start + varintLength(code)) : -1
  return size > 0 ? start + varintLength(code) + varintLength(size) + size : -1
}

function varintLength(value: number): number {
  return value < 2 ** 7 ? 1 : value < 2 ** 14 ? 2 : value < 2 ** 21 ? 3 : value < 2 ** 28 ? 4 : 5
}

/** -1 unless the number is below 2 ** 31 and in its shortest form. */
function readVarint(bytes: Uint8Array, start: number): number {
  for (let at = 0, value = 0; at < 5 && start + at < bytes.length; at++) {
    const byte = bytes[start + at] as number
    if (at === 4 && byte > 7) break
    value |= (byte & 0x7f) << (7 * at)
    if (byte < 0x80) return byte > 0 || at === 0 ? value : -1
  }
  return -1
}

function cborHeadLength(length: number): number {
  return length < 24 ? 1 : length < 2 ** 8 ? 2 : length < 2 ** 16 ? 3 : 5
}

/** CBOR has a small length in the first byte, and a larger one in the 1, 2 or 4 bytes that 24, 25 or 26 announce. */
function writeCborHead(target: Buffer, at: number, length: number): number {
  const extra = cborHeadLength(length) - 1
  target[at] = CBOR_BYTES + (extra === 0 ? length : 24 + Math.log2(extra))
  return extra === 0 ? at + 1 : target.writeUIntBE(length, at + 1, extra)
}

/** -1 unless a byte string begins here. */
function readCborHead(bytes: Uint8Array, at: number): number {
  const info = (bytes[at] ?? 0) - CBOR_BYTES
  if (info < 0 || info > 26) return -1
  if (info < 24) return info
  return bytes.subarray(at + 1, at + 1 + 2 ** (info - 24)).reduce((length, byte) => length * 256 + byte, 0)
}
