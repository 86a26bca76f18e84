// For calls that make CIDs, whose users choose a hash function by Kubo's name for it.
import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError, LimitExceededError } from '@stowage/interface-datastore'
import { create } from 'multiformats/hashes/digest'
import { identity } from 'multiformats/hashes/identity'
import type { MultihashDigest } from 'multiformats/hashes/interface'
import { MAX_DIGEST_BYTES, MIN_DIGEST_BYTES } from '../cid-limits.js'
import { BUILT_IN_HASHERS, digestOf, type Hasher } from './hashers.js'

const boundedIdentity: Hasher = {
  code: identity.code,
  digest(bytes) {
    // A copy, because the CID outlasts the buffer of a chunk.
    if (bytes.length <= MAX_DIGEST_BYTES) return { digest: new Uint8Array(bytes) }
    throw new LimitExceededError(
      `An identity CID holds at most ${MAX_DIGEST_BYTES} bytes, and this block has ${bytes.length}. Use another hash.`,
    )
  },
}

export function hasherNamed(name: string): Hasher {
  const hasher = name === identity.name ? boundedIdentity : BUILT_IN_HASHERS.find((one) => one.name === name)
  if (hasher !== undefined) return hasher
  const names = BUILT_IN_HASHERS.map((one) => one.name).filter((one) => !one.startsWith('blake2'))
  throw new InvalidParametersError(
    `hash is one of ${names.join(', ')}, blake2b-160 to blake2b-512 or blake2s-160 to blake2s-256, not ${quote(name)}.`,
  )
}

export const hashNameOf = (code: number): string | undefined =>
  BUILT_IN_HASHERS.find((one) => one.code === code)?.name

/** With `size`, the digest has that many bytes in place of its usual number. */
export async function multihashOf(
  hasher: Hasher,
  bytes: Uint8Array,
  size?: number,
): Promise<MultihashDigest> {
  if (size === undefined) return create(hasher.code, (await hasher.digest(bytes)).digest)
  const longest = (await digestOf(hasher, bytes, MAX_DIGEST_BYTES)) as Uint8Array
  const least = hasher.code === identity.code ? longest.length : MIN_DIGEST_BYTES
  if (size >= least && size <= longest.length) return create(hasher.code, longest.subarray(0, size))
  throw new InvalidParametersError(`That hash can have ${least} to ${longest.length} bytes, not ${size}.`)
}
