import { base64url } from 'multiformats/bases/base64'

const encoder = new TextEncoder()
const DIGITS = encoder.encode('ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_')
const VALUES = Int8Array.from({ length: 128 }, (_, code) => DIGITS.indexOf(code))
const SHORT = 128
/** UTF-8 has at most three bytes for a code unit. */
const scratch = new Uint8Array(3 * SHORT)

/** Multibase's base64url, as in Kubo's pin indexes. The library's encoder would take a tenth of the time of a pin. */
export function toSegment(value: Uint8Array | string): string {
  const isText = typeof value === 'string'
  if (value.length > SHORT) return base64url.encode(isText ? encoder.encode(value) : value)
  const bytes = isText ? scratch : value
  const length = isText ? encoder.encodeInto(value, scratch).written : value.length

  const codes = new Array<number>(1 + Math.ceil((8 * length) / 6))
  codes[0] = base64url.prefix.charCodeAt(0)
  for (let digit = 1, at = 0, buffer = 0, bits = 0; digit < codes.length; digit++, bits -= 6) {
    if (bits < 6) {
      buffer = (buffer << 8) | (at < length ? (bytes[at++] as number) : 0)
      bits += 8
    }
    codes[digit] = DIGITS[(buffer >> (bits - 6)) & 63] as number
  }
  return String.fromCharCode.apply(undefined, codes)
}

/** The reverse. What is not plain base64url is left to the library, which takes padding and throws for the rest. */
export function fromSegment(segment: string): Uint8Array {
  if (segment[0] !== base64url.prefix) return base64url.decode(segment)
  const bytes = new Uint8Array((6 * (segment.length - 1)) >> 3)
  let [buffer, bits] = [0, 0]
  for (let digit = 1, at = 0; digit < segment.length; digit++) {
    const value = VALUES[segment.charCodeAt(digit)] ?? -1
    if (value < 0) return base64url.decode(segment)
    buffer = (buffer << 6) | value
    bits += 6
    if (bits < 8) continue
    bits -= 8
    bytes[at++] = buffer >> bits
  }
  return bits < 6 && (buffer & ((1 << bits) - 1)) === 0 ? bytes : base64url.decode(segment)
}
