import { equals } from 'multiformats/bytes'
import { identity } from 'multiformats/hashes/identity'
import type { MultihashDigest } from 'multiformats/hashes/interface'
import { sha1 } from 'multiformats/hashes/sha1'
import { sha256, sha512 } from 'multiformats/hashes/sha2'
import { MAX_DIGEST_BYTES, MIN_DIGEST_BYTES } from '../cid-limits.js'
import type { Algorithm, HashFunction } from './algorithm.js'

/** A hash function, as `multiformats` has them. */
export interface Hasher {
  readonly code: number
  digest(bytes: Uint8Array): { digest: Uint8Array } | Promise<{ digest: Uint8Array }>
}

/** The hash functions that Kubo accepts. BLAKE2 has any multiple of 8 bits from 160, up to 512 for b and 256 for s. */
export type HashName =
  | 'identity'
  | 'sha1'
  | `sha2-${256 | 512}`
  | 'dbl-sha2-256'
  | `${'sha3' | 'keccak'}-${224 | 256 | 384 | 512}`
  | 'shake-256'
  | 'blake3'
  | `blake2${'b' | 's'}-${number}`

/** Loads its code when it first has to hash, so that a program that meets only SHA-256 pays nothing for it. */
class LazyHasher implements Hasher {
  readonly name: string
  readonly code: number
  readonly #algorithm: Algorithm
  /** In bytes. */
  readonly #size: number
  #loaded: HashFunction | undefined

  constructor(name: string, code: number, algorithm: Algorithm, size: number) {
    this.name = name
    this.code = code
    this.#algorithm = algorithm
    this.#size = size
  }

  /** Whether it gives digests of any length, of which the shorter are the starts of the longer. */
  get isExtendable(): boolean {
    return this.#algorithm === 'blake3' || this.#algorithm === 'shake256'
  }

  async digest(bytes: Uint8Array): Promise<{ digest: Uint8Array }> {
    return { digest: (await this.longest(bytes)).subarray(0, this.#size) }
  }

  async longest(bytes: Uint8Array): Promise<Uint8Array> {
    if (this.#loaded === undefined) {
      const { hashFunction } = await import('./hash-functions.js')
      this.#loaded ??= hashFunction(this.#algorithm, this.isExtendable ? MAX_DIGEST_BYTES : this.#size)
    }
    return await this.#loaded(bytes)
  }
}

/** Each size is a function of its own. Its code is the family's first plus its bytes. */
function blake2(algorithm: Algorithm, firstCode: number, most: number): LazyHasher[] {
  const sizes = Array.from({ length: most - MIN_DIGEST_BYTES + 1 }, (_, n) => MIN_DIGEST_BYTES + n)
  return sizes.map((size) => new LazyHasher(`${algorithm}-${8 * size}`, firstCode + size, algorithm, size))
}

export const EAGER_HASHERS = [
  identity,
  // `multiformats` has another name for it than Kubo.
  { name: 'sha1', code: sha1.code, digest: (bytes: Uint8Array) => sha1.digest(bytes) },
  sha256,
  sha512,
]

/** Kubo's allowlist, from the package `verifcid` of boxo. */
export const BUILT_IN_HASHERS: ReadonlyArray<Hasher & { readonly name: string }> = [
  ...EAGER_HASHERS,
  ...[512, 384, 256, 224].map((bits, n) => new LazyHasher(`sha3-${bits}`, 0x14 + n, 'sha3', bits / 8)),
  new LazyHasher('shake-256', 0x19, 'shake256', 64),
  ...[224, 256, 384, 512].map((bits, n) => new LazyHasher(`keccak-${bits}`, 0x1a + n, 'keccak', bits / 8)),
  new LazyHasher('blake3', 0x1e, 'blake3', 32),
  new LazyHasher('dbl-sha2-256', 0x56, 'doubleSha256', 32),
  ...blake2('blake2b', 0xb200, 64),
  ...blake2('blake2s', 0xb240, 32),
]

/** A digest with `size` bytes or more, if the function has one. `undefined` if it has one that is too long to work out. */
export async function digestOf(
  hasher: Hasher,
  bytes: Uint8Array,
  size: number,
): Promise<Uint8Array | undefined> {
  if (!(hasher instanceof LazyHasher && hasher.isExtendable)) return (await hasher.digest(bytes)).digest
  return size > MAX_DIGEST_BYTES ? undefined : await hasher.longest(bytes)
}

/** A multihash may keep only the start of a digest. */
export function agree({ code, digest }: MultihashDigest, whole: Uint8Array): boolean {
  return equals(digest, code === identity.code ? whole : whole.subarray(0, digest.length))
}
