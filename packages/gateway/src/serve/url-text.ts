// Names are bytes that need not be UTF-8, which `encodeURIComponent` and its inverse refuse.
import { bytesOfText, textOfBytes } from '@stowage/datastore-core/internal'

/** A percent sign that begins no escape stands for itself. */
export function percentDecoded(text: string): string {
  return text.replace(/(?:%[\da-f]{2})+/gi, (run) =>
    textOfBytes(Uint8Array.from(run.slice(1).split('%'), (hex) => Number.parseInt(hex, 16))),
  )
}

/** Leaves only the unreserved characters of RFC 3986, so the result is safe in a URL, a header and a page. */
export function percentEncoded(text: string): string {
  return text.replace(/[^\w.~-]+/gu, (run) =>
    Array.from(bytesOfText(run), (byte) => `%${byte.toString(16).toUpperCase().padStart(2, '0')}`).join(''),
  )
}

export const encodedPath = (names: string[]): string =>
  names.map((name) => `/${percentEncoded(name)}`).join('')
