import { createHash } from 'node:crypto'
import { badRequest, bytesOf } from '@stowage/http/internal'
import { byKey, type Datastore, Key, NotFoundError } from '@stowage/interface-datastore'

export const KEY_ROUTE = '/v1/storage/key/'

/** About the longest URL that proxies pass on. */
const MAX_ENCODED_LENGTH = 8000
const HEAD_BYTES = 1024
/** The SHA-256 of a key in hex, and its first bytes in base64url. */
const REFERENCE = /^~long~([0-9a-f]{64})~([\w-]+)$/
/** The keys of a few full pages. */
const MAX_REMEMBERED_BYTES = 16 * 2 ** 20

const digestOf = (key: Key): string => createHash('sha256').update(key.uint8Array()).digest('hex')
const bytesIn = (key: Key): string => key.toString('latin1')

/**
 * Writes keys as the ends of URLs, and reads them back. A key that is too long for a URL is written as a reference, which
 * any server of the store can resolve by searching the keys that have its first bytes.
 */
export class KeyUrls {
  /** By digest, oldest first. They spare the search, and still resolve a reference once its key has been deleted. */
  readonly #remembered = new Map<string, Key>()
  #rememberedBytes = 0

  encode(key: Key): string {
    const encoded = bytesIn(key).length <= MAX_ENCODED_LENGTH ? escaped(bytesIn(key)) : undefined
    if (encoded !== undefined && encoded.length <= MAX_ENCODED_LENGTH) return encoded
    const digest = digestOf(key)
    this.#remember(digest, key)
    return `~long~${digest}~${Buffer.from(key.uint8Array().subarray(0, HEAD_BYTES)).toString('base64url')}`
  }

  /** Rejects with `NotFoundError` for a reference to a key that has gone. */
  async decode(encoded: string, store: Datastore): Promise<Key> {
    // An empty key more likely comes from an unset shell variable than means the key `/`.
    if (encoded === '') throw badRequest('The path ends without a key.')
    const reference = referenceIn(encoded)
    if (reference === undefined) return new Key(bytesOf(encoded))
    const key = await this.#find(reference, store)
    if (key !== undefined) return key
    throw new NotFoundError('The long key that this URL stands for is not in the store.')
  }

  /** The keys after a listing's cursor. If that refers to a key that has gone, some come again, and none is left out. */
  async rangeAfter(cursor: Buffer, store: Datastore): Promise<{ gt: Key } | { gte: Key }> {
    const reference = referenceIn(cursor.toString('latin1'))
    if (reference === undefined) return { gt: new Key(cursor) }
    const key = await this.#find(reference, store)
    return key === undefined ? { gte: reference.head } : { gt: key }
  }

  async #find({ digest, head }: Reference, store: Datastore): Promise<Key | undefined> {
    if (this.#remembered.has(digest)) return this.#remembered.get(digest)
    for await (const { key } of store.query({ range: { gte: head }, orders: [byKey], keysOnly: true })) {
      if (!bytesIn(key).startsWith(bytesIn(head))) break
      if (digestOf(key) === digest) return this.#remember(digest, key)
    }
    return undefined
  }

  #remember(digest: string, key: Key): Key {
    if (!this.#remembered.delete(digest)) this.#rememberedBytes += bytesIn(key).length
    this.#remembered.set(digest, key)
    for (const [oldest, forgotten] of this.#remembered) {
      if (this.#rememberedBytes <= MAX_REMEMBERED_BYTES) break
      this.#remembered.delete(oldest)
      this.#rememberedBytes -= bytesIn(forgotten).length
    }
    return key
  }
}

interface Reference {
  digest: string
  head: Key
}

function referenceIn(text: string): Reference | undefined {
  const [, digest, head = ''] = REFERENCE.exec(text) ?? []
  return digest === undefined ? undefined : { digest, head: new Key(Buffer.from(head, 'base64url')) }
}

/** Escaped so that no client normalises `//`, `.` or `..` away, and no key is taken for a reference. */
function escaped(bytes: string): string {
  const percent = (byte: string): string =>
    `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`
  const needsEverySlash = /\/\.{0,2}(\/|$)/.test(bytes) || REFERENCE.test(bytes.slice(1))
  return needsEverySlash ? bytes.replace(/[^\w.~-]/g, percent) : bytes.slice(1).replace(/[^\w.~/-]/g, percent)
}
