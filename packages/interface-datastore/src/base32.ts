// Upper-case base32 without padding. Every call on a block passes through here, and a general codec takes
// longer over it than the disk does. Five bytes are eight digits, which are handled as two halves of 20 bits.
import { fromBytes } from './byte-string.js'

const ALPHABET = Uint8Array.from('ABCDEFGHIJKLMNOPQRSTUVWXYZ234567', (digit) => digit.charCodeAt(0))
const VALUES = Int8Array.from({ length: 256 }, (_, code) => ALPHABET.indexOf(code))
const MAX_KEPT_CODES = 256

/** Used again while the length stays the same, as that of block keys does. */
let keptCodes: number[] = []

const digitOf = (bits: number): number => ALPHABET[bits & 31] as number

/** The byte string of the digits, after one character with the code `first`. */
export function toBase32(bytes: Uint8Array, first: number): string {
  const length = 1 + Math.ceil((bytes.length * 8) / 5)
  const codes = keptCodes.length === length ? keptCodes : Array.from({ length }, () => 0)
  if (length <= MAX_KEPT_CODES) keptCodes = codes
  codes[0] = first
  let at = 0
  let to = 1
  for (; at + 5 <= bytes.length; at += 5, to += 8) {
    const middle = bytes[at + 2] as number
    const high = ((bytes[at] as number) << 12) | ((bytes[at + 1] as number) << 4) | (middle >> 4)
    const low = (middle << 16) | ((bytes[at + 3] as number) << 8) | (bytes[at + 4] as number)
    codes[to] = digitOf(high >> 15)
    codes[to + 1] = digitOf(high >> 10)
    codes[to + 2] = digitOf(high >> 5)
    codes[to + 3] = digitOf(high)
    codes[to + 4] = digitOf(low >> 15)
    codes[to + 5] = digitOf(low >> 10)
    codes[to + 6] = digitOf(low >> 5)
    codes[to + 7] = digitOf(low)
  }
  let buffer = 0
  let bits = 0
  for (; at < bytes.length; at++) {
    buffer = (buffer << 8) | (bytes[at] as number)
    for (bits += 8; bits >= 5; bits -= 5) codes[to++] = digitOf(buffer >> (bits - 5))
  }
  if (bits > 0) codes[to] = digitOf(buffer << (5 - bits))
  return fromBytes(codes)
}

/** Negative if one of the four characters is no digit. */
const halfAt = (text: string, at: number): number =>
  ((VALUES[text.charCodeAt(at)] as number) << 15) |
  ((VALUES[text.charCodeAt(at + 1)] as number) << 10) |
  ((VALUES[text.charCodeAt(at + 2)] as number) << 5) |
  (VALUES[text.charCodeAt(at + 3)] as number)

/** Decodes a byte string from `start` on. `undefined` unless that is exactly what some bytes encode to. */
export function fromBase32(text: string, start: number): Uint8Array | undefined {
  const bytes = new Uint8Array(((text.length - start) * 5) >> 3)
  let at = start
  let to = 0
  for (; at + 8 <= text.length; at += 8, to += 5) {
    const high = halfAt(text, at)
    const low = halfAt(text, at + 4)
    if ((high | low) < 0) return undefined
    bytes[to] = high >> 12
    bytes[to + 1] = high >> 4
    bytes[to + 2] = (high << 4) | (low >> 16)
    bytes[to + 3] = low >> 8
    bytes[to + 4] = low
  }
  let buffer = 0
  let bits = 0
  for (; at < text.length; at++) {
    const value = VALUES[text.charCodeAt(at)] as number
    if (value < 0) return undefined
    buffer = (buffer << 5) | value
    bits += 5
    if (bits < 8) continue
    bits -= 8
    bytes[to++] = buffer >> bits
  }
  return bits < 5 && (buffer & ((1 << bits) - 1)) === 0 ? bytes : undefined
}
