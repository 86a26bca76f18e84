// CRC32C, 16 bytes at a step. On large blocks this is twice as fast as the package crc-32, which loads single bytes.

/** Castagnoli's polynomial, with its bits reversed. */
const POLYNOMIAL = 0x82f63b78

/** 16 tables of 256. Table n holds the sum of a byte that n zeros follow. */
const TABLES = new Int32Array(16 * 256)
for (let byte = 0; byte < 256; byte++) {
  let sum = byte
  for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (sum & 1 ? POLYNOMIAL : 0)
  TABLES[byte] = sum
}
for (let at = 256; at < TABLES.length; at++) TABLES[at] = addByte(TABLES[at - 256] as number, 0)

/** Goes on from the sum of the bytes before these. The result is a signed 32-bit number. */
export function crc32c(bytes: Uint8Array, earlier = 0): number {
  let sum = ~earlier
  let at = 0
  // Making the view costs more than it saves on a few bytes.
  if (bytes.length >= 64) {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
    for (const last = bytes.length - 16; at <= last; at += 16) {
      sum =
        sumOfWord(view.getInt32(at, true) ^ sum, 12) ^
        sumOfWord(view.getInt32(at + 4, true), 8) ^
        sumOfWord(view.getInt32(at + 8, true), 4) ^
        sumOfWord(view.getInt32(at + 12, true), 0)
    }
  }
  for (; at < bytes.length; at++) sum = addByte(sum, bytes[at] as number)
  return ~sum
}

function addByte(sum: number, byte: number): number {
  return (sum >>> 8) ^ (TABLES[(sum ^ byte) & 0xff] as number)
}

function sumOfWord(word: number, bytesAfter: number): number {
  const table = 256 * bytesAfter
  return (
    (TABLES[table + 768 + (word & 0xff)] as number) ^
    (TABLES[table + 512 + ((word >>> 8) & 0xff)] as number) ^
    (TABLES[table + 256 + ((word >>> 16) & 0xff)] as number) ^
    (TABLES[table + (word >>> 24)] as number)
  )
}
