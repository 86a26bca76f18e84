import { equals } from 'multiformats/bytes'
import { identity } from 'multiformats/hashes/identity'
import type { MultihashDigest } from 'multiformats/hashes/interface'
import { sha1 } from 'multiformats/hashes/sha1'
import { sha256, sha512 } from 'multiformats/hashes/sha2'

/** A hash function, as `multiformats` has them. */
export interface Hasher {
  readonly code: number
  digest(bytes: Uint8Array): { digest: Uint8Array } | Promise<{ digest: Uint8Array }>
}

export const BUILT_IN_HASHERS: readonly Hasher[] = [identity, sha1, sha256, sha512]

/** Whether a block has no bytes where it should have some, as a power cut leaves a file that was not flushed. */
export type HollowTest = (multihash: MultihashDigest, size: number) => boolean

/** The test itself is synchronous, and takes a block with an unknown hash function on trust. */
export async function hollowTest(others: readonly Hasher[]): Promise<HollowTest> {
  const ofNothing = new Map<number, Uint8Array>()
  for (const hasher of [...BUILT_IN_HASHERS, ...others])
    ofNothing.set(hasher.code, (await hasher.digest(new Uint8Array(0))).digest)
  return (multihash, size) => {
    const digest = size === 0 ? ofNothing.get(multihash.code) : undefined
    return digest !== undefined && !agree(multihash, digest)
  }
}

/** A multihash may keep only the start of a digest. */
export function agree({ code, digest }: MultihashDigest, whole: Uint8Array): boolean {
  return equals(digest, code === identity.code ? whole : whole.subarray(0, digest.length))
}
