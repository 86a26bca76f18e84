import { base64url } from 'multiformats/bases/base64'

const encoder = new TextEncoder()
const DIGITS = encoder.encode('ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_')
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
