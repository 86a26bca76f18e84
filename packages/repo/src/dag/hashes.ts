import { NotSupportedError } from '@stowage/interface-datastore'
import { equals } from 'multiformats/bytes'
import type { CID } from 'multiformats/cid'
import { identity } from 'multiformats/hashes/identity'
import type { MultihashDigest } from 'multiformats/hashes/interface'
import { sha1 } from 'multiformats/hashes/sha1'
import { sha256, sha512 } from 'multiformats/hashes/sha2'

/** As in Kubo. Other bytes with a shorter hash are easy to find. */
const MIN_DIGEST_BYTES = 20

/** A hash function, as `multiformats` has them. */
export interface Hasher {
  readonly code: number
  digest(bytes: Uint8Array): { digest: Uint8Array } | Promise<{ digest: Uint8Array }>
}

/** Tells whether bytes are those that a multihash stands for. */
export class Hashes {
  readonly #byCode: Map<number, { hasher: Hasher; ofNothing: Uint8Array }>

  private constructor(byCode: Map<number, { hasher: Hasher; ofNothing: Uint8Array }>) {
    this.#byCode = byCode
  }

  static async including(others: readonly Hasher[]): Promise<Hashes> {
    const byCode = new Map()
    for (const hasher of [identity, sha1, sha256, sha512, ...others])
      byCode.set(hasher.code, { hasher, ofNothing: (await hasher.digest(new Uint8Array(0))).digest })
    return new Hashes(byCode)
  }

  /** `undefined` if the hash function is unknown. */
  async match(multihash: MultihashDigest, bytes: Uint8Array): Promise<boolean | undefined> {
    const known = this.#byCode.get(multihash.code)
    return known && agree(multihash, (await known.hasher.digest(bytes)).digest)
  }

  hasherOf(code: number): Hasher | undefined {
    return this.#byCode.get(code)?.hasher
  }

  /** Like `match`, for a caller who must know. */
  async check(cid: CID, bytes: Uint8Array): Promise<boolean> {
    const { code, size } = cid.multihash
    if (code !== identity.code && size < MIN_DIGEST_BYTES)
      throw new NotSupportedError(
        `Cannot check block ${cid}: its hash has ${size} bytes, and needs ${MIN_DIGEST_BYTES}.`,
      )
    const result = await this.match(cid.multihash, bytes)
    if (result !== undefined) return result
    throw new NotSupportedError(
      `Cannot check block ${cid}: its hash function 0x${code.toString(16)} is unknown. Pass it in the repo's option hashers.`,
    )
  }

  /** Whether there are no bytes where there should be some, as a power cut leaves a file that was not flushed. */
  isHollow(multihash: MultihashDigest, size: number): boolean {
    const known = size === 0 ? this.#byCode.get(multihash.code) : undefined
    return known !== undefined && !agree(multihash, known.ofNothing)
  }
}

/** A multihash may keep only the start of a digest. */
function agree({ code, digest }: MultihashDigest, whole: Uint8Array): boolean {
  return equals(digest, code === identity.code ? whole : whole.subarray(0, digest.length))
}
