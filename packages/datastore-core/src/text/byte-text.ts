// File names are bytes, which need not be UTF-8. As in Python (PEP 383), a byte that is no part of a UTF-8 sequence
// stands in text as a lone surrogate, U+DC80 to U+DCFF. No UTF-8 decodes to one, so any bytes come back unchanged.
const ESCAPE_BASE = 0xdc00
const ESCAPED_BYTE = /([\udc80-\udcff])/u

/** Table 3-7 of the Unicode Standard, for text that has one character for each byte. */
const SEQUENCES = [
  '[\\xc2-\\xdf]',
  '\\xe0[\\xa0-\\xbf]',
  '[\\xe1-\\xec\\xee\\xef][\\x80-\\xbf]',
  '\\xed[\\x80-\\x9f]',
  '\\xf0[\\x90-\\xbf][\\x80-\\xbf]',
  '[\\xf1-\\xf3][\\x80-\\xbf]{2}',
  '\\xf4[\\x80-\\x8f][\\x80-\\xbf]',
]
const SEQUENCE_OR_BYTE = /* @__PURE__ */ new RegExp(
  `(?:${SEQUENCES.join('|')})[\\x80-\\xbf]|[\\x80-\\xff]`,
  'g',
)

const encoder = new TextEncoder()
const decoder = new TextDecoder('utf-8', { ignoreBOM: true })

/** One character for each byte. Such texts compare as their bytes do. */
export const binaryText = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => String.fromCharCode(byte)).join('')

export function textOfBytes(bytes: Uint8Array): string {
  const text = decoder.decode(bytes)
  if (!text.includes('\ufffd')) return text
  return binaryText(bytes).replace(SEQUENCE_OR_BYTE, (found: string, at: number) =>
    found.length === 1
      ? String.fromCharCode(ESCAPE_BASE + found.charCodeAt(0))
      : decoder.decode(bytes.subarray(at, at + found.length)),
  )
}

export const hasEscapedBytes = (text: string): boolean => ESCAPED_BYTE.test(text)

export function bytesOfText(text: string): Uint8Array {
  if (!hasEscapedBytes(text)) return encoder.encode(text)
  const parts = text.split(ESCAPED_BYTE)
  return Uint8Array.from(
    parts.flatMap((part, at) =>
      at % 2 === 1 ? part.charCodeAt(0) - ESCAPE_BASE : [...encoder.encode(part)],
    ),
  )
}

/** Whether some bytes give this text. It is false for other lone surrogates, and for escaped bytes that spell UTF-8. */
export const isTextOfBytes = (text: string): boolean =>
  !/\p{Surrogate}/u.test(text) || textOfBytes(bytesOfText(text)) === text
