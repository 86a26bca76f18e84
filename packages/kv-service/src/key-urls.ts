import type { FastifyRequest } from '@stowage/http/internal'
import { badRequest, bytesOf, pathPart } from '@stowage/http/internal'
import { Key } from '@stowage/interface-datastore'

export const KEY_ROUTE = '/v1/storage/key/'

/** An empty key is refused: it more likely comes from an unset shell variable than means the key `/`. */
export function keyIn(request: FastifyRequest): Key {
  const encoded = pathPart(request, '*')
  if (encoded === '') throw badRequest('The path ends without a key.')
  return new Key(bytesOf(encoded))
}

/** A key as the end of a URL, escaped so that no client normalises `//`, `.` or `..` away. */
export function encodeKey(key: Key): string {
  const bytes = key.toString('latin1')
  const escaped = (byte: string): string =>
    `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`
  const wouldBeNormalised = /\/\.{0,2}(\/|$)/.test(bytes)
  return wouldBeNormalised
    ? bytes.replace(/[^\w.~-]/g, escaped)
    : bytes.slice(1).replace(/[^\w.~/-]/g, escaped)
}
