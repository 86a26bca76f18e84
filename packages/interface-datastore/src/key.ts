import { base16 } from 'multiformats/bases/base16'
import { base32, base32upper } from 'multiformats/bases/base32'
import { base64, base64pad, base64url } from 'multiformats/bases/base64'
import { fromBase32, toBase32 } from './base32.js'
import { fromBytes, fromText, toBytes, toText } from './byte-string.js'
import { InvalidKeyError, InvalidParametersError } from './errors.js'

/** A key from this or any other copy of `interface-datastore`. */
export interface KeyLike {
  uint8Array(): Uint8Array
}

/** `latin1` (or `binary`) gives one character per byte: it loses nothing, and sorts as the bytes do. */
export type KeyEncoding =
  | 'utf8'
  | 'utf-8'
  | 'latin1'
  | 'binary'
  | 'hex'
  | 'base16'
  | 'base32'
  | 'base32upper'
  | 'base64'
  | 'base64pad'
  | 'base64url'

const SLASH = 0x2f
const BASES = { hex: base16, base16, base32, base32upper, base64, base64pad, base64url }

/**
 * A path of segments, such as `/Comedy/MontyPython/Actor:JohnCleese`. Immutable.
 *
 * A key is its bytes. The constructor adds a leading slash and drops trailing ones, and changes nothing
 * else: cleaning `//` or `..` would merge distinct binary keys. Methods that return keys keep every byte;
 * methods that return text decode UTF-8.
 */
export class Key {
  // A byte string, in an ordinary property so that test runners' deep equality can tell keys apart.
  private readonly bytes: string

  constructor(key: string | Uint8Array) {
    let bytes: string
    if (typeof key === 'string') bytes = fromText(key)
    else if (isBytes(key)) bytes = fromBytes(key)
    else throw new InvalidKeyError(`A key is made from a string or a Uint8Array, not from ${typeof key}.`)

    if (bytes[0] !== '/') bytes = `/${bytes}`
    let end = bytes.length
    while (end > 1 && bytes[end - 1] === '/') end--
    this.bytes = bytes.slice(0, end)
    Object.freeze(this)
  }

  /** `['a', 'b']` gives `/a/b`. */
  static withNamespaces(namespaces: readonly string[]): Key {
    return new Key(namespaces.join('/'))
  }

  /** One segment of 128 random bits. */
  static random(): Key {
    return new Key(base16.baseEncode(crypto.getRandomValues(new Uint8Array(16))))
  }

  /** The key for a string, bytes or another package's key, and `null` for anything else. */
  static asKey(other: unknown): Key | null {
    if (other instanceof Key) return other
    if (typeof other === 'string' || isBytes(other)) return new Key(other)
    const foreign = other as Partial<KeyLike> | null | undefined
    return typeof foreign?.uint8Array === 'function' ? new Key(foreign.uint8Array()) : null
  }

  /** Any bytes as one safe segment: upper-case base32, as in Kubo's block keys. */
  static fromBinary(bytes: Uint8Array): Key {
    if (!isBytes(bytes)) throw new InvalidKeyError(`Key.fromBinary takes a Uint8Array, not ${typeof bytes}.`)
    return new Key(toBase32(bytes, SLASH))
  }

  /** The bytes that `Key.fromBinary` turned into this key. */
  toBinary(): Uint8Array {
    const bytes = fromBase32(this.bytes, 1)
    if (bytes !== undefined) return bytes
    throw new InvalidKeyError(`${JSON.stringify(this)} is not one segment of upper-case base32.`)
  }

  toString(encoding: KeyEncoding = 'utf8'): string {
    if (encoding === 'latin1' || encoding === 'binary') return this.bytes
    if (encoding === 'utf8' || encoding === 'utf-8') return toText(this.bytes)
    if (Object.hasOwn(BASES, encoding)) return BASES[encoding].baseEncode(this.uint8Array())
    throw new InvalidParametersError(
      `Unknown encoding ${JSON.stringify(encoding)}. Use utf8, latin1, ${Object.keys(BASES).join(', ')}.`,
    )
  }

  toJSON(): string {
    return this.toString()
  }

  /** A copy of the key's bytes. */
  uint8Array(): Uint8Array {
    return toBytes(this.bytes)
  }

  equals(other: KeyLike): boolean {
    return this.bytes === bytesOf(other)
  }

  /** Compares segment by segment, so `/a/b` is less than `/a-b`. Queries use `byKey`, which differs. */
  less(other: KeyLike): boolean {
    const theirs = segmentsOf(bytesOf(other))
    const ours = segmentsOf(this.bytes)
    for (const [at, segment] of ours.entries()) {
      const counterpart = theirs[at]
      if (segment !== counterpart) return counterpart !== undefined && segment < counterpart
    }
    return ours.length < theirs.length
  }

  /** `/a/b/c` gives `/c/b/a`. */
  reverse(): Key {
    return keyOf(`/${segmentsOf(this.bytes).reverse().join('/')}`)
  }

  /** `/a/b` gives `['a', 'b']`, and `/` gives `['']`. */
  list(): string[] {
    return segmentsOf(this.toString())
  }

  /** The same as `list`. */
  namespaces(): string[] {
    return this.list()
  }

  /** The last segment: `Actor:JohnCleese`. */
  baseNamespace(): string {
    return toText(lastSegment(this.bytes))
  }

  /** The last segment before its last colon (`Actor`), or nothing if it has none. */
  type(): string {
    return toText(typeOf(this.bytes))
  }

  /** The last segment after its last colon (`JohnCleese`), or all of it if it has none. */
  name(): string {
    const segment = this.baseNamespace()
    return segment.slice(segment.lastIndexOf(':') + 1)
  }

  /** `/Actor` and `JohnCleese` give `/Actor:JohnCleese`. */
  instance(name: string): Key {
    return keyOf(`${this.bytes}:${fromText(name)}`)
  }

  /** The key without its name: `/Comedy/MontyPython/Actor`. */
  path(): Key {
    return keyOf(this.bytes.slice(0, this.bytes.lastIndexOf('/') + 1) + typeOf(this.bytes))
  }

  /** The key without its last segment. The parent of `/` is `/`. */
  parent(): Key {
    return keyOf(this.bytes.slice(0, this.bytes.lastIndexOf('/')))
  }

  /** `/a` and `/b/c` give `/a/b/c`. */
  child(key: KeyLike): Key {
    if (this.bytes !== '/') return keyOf(this.bytes + bytesOf(key))
    return key instanceof Key ? key : keyOf(bytesOf(key))
  }

  concat(...keys: KeyLike[]): Key {
    return keys.reduce<Key>((joined, key) => joined.child(key), this)
  }

  /** Goes by whole segments: `/foo` is an ancestor of `/foo/x`, but not of `/foobar` or of itself. */
  isAncestorOf(other: KeyLike): boolean {
    return isAncestor(this.bytes, bytesOf(other))
  }

  isDescendantOf(other: KeyLike): boolean {
    return isAncestor(bytesOf(other), this.bytes)
  }

  /** `isDescendantOf` as `interface-datastore` spells it. */
  isDecendantOf(other: KeyLike): boolean {
    return this.isDescendantOf(other)
  }

  isTopLevel(): boolean {
    return this.bytes.lastIndexOf('/') === 0
  }

  [Symbol.for('nodejs.util.inspect.custom')](): string {
    return `Key(${JSON.stringify(this)})`
  }
}

/** The byte string of a key from any copy of the package. */
export function bytesOf(other: KeyLike): string {
  const key = Key.asKey(other)
  if (key === null) throw new InvalidKeyError(`Expected a Key, got ${typeof other}.`)
  return key.toString('latin1')
}

// `instanceof` would refuse arrays from another realm, such as a test runner's sandbox.
function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === 'Uint8Array'
}

function keyOf(bytes: string): Key {
  return new Key(/[\x80-\xff]/.test(bytes) ? toBytes(bytes) : bytes)
}

function segmentsOf(key: string): string[] {
  return key.slice(1).split('/')
}

function lastSegment(bytes: string): string {
  return bytes.slice(bytes.lastIndexOf('/') + 1)
}

function typeOf(bytes: string): string {
  const segment = lastSegment(bytes)
  return segment.slice(0, Math.max(0, segment.lastIndexOf(':')))
}

function isAncestor(ancestor: string, key: string): boolean {
  return ancestor === '/' ? key !== '/' : key[ancestor.length] === '/' && key.startsWith(ancestor)
}
