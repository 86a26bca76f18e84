import type { FastifyRequest } from '@stowage/http/internal'
import { badRequest, bytesOf, pathPart } from '@stowage/http/internal'
import { Key } from '@stowage/interface-datastore'

export const KEY_ROUTE = '/v1/storage/key/'

/** An empty one is more likely a variable that was not set than the key `/`. */
export function keyIn(request: FastifyRequest): Key {
  const encoded = pathPart(request, '*')
  if (encoded === '') throw badRequest('The path ends without a key.')
  return new Key(bytesOf(encoded))
}

/** A key as the end of a URL, in a form that no client tidies into another. */
export function encodeKey(key: Key): string {
  const bytes = key.toString('latin1')
  const escaped = (byte: string): string =>
    `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`
  const isOdd = /\/\.{0,2}(\/|$)/.test(bytes)
  return isOdd ? bytes.replace(/[^\w.~-]/g, escaped) : bytes.slice(1).replace(/[^\w.~/-]/g, escaped)
}
