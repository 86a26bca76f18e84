import { withAdvice } from '@stowage/datastore-core/internal'
import { NotSupportedError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { isInline } from './block-keys.js'
import { MAX_DIGEST_BYTES, MIN_DIGEST_BYTES, V0_DIGEST_BYTES } from './cid-limits.js'
import { agree, BUILT_IN_HASHERS, digestOf, type Hasher } from './hashes/hashers.js'
import { BUILT_IN_CODECS, type Codec, decodeWith, LEAF_CODES, linksIn } from './links.js'

const byCode = <T extends { code: number }>(all: T[]): Map<number, T> =>
  new Map(all.map((one) => [one.code, one]))

/** The hash functions and codecs by which blocks are checked, and their links found. */
export class BlockFormats {
  readonly #hashers: Map<number, Hasher>
  readonly #codecs: Map<number, Codec>

  /** Takes those beside Kubo's, which are built in. One with the same code replaces the built-in one. */
  constructor(
    others: { hashers?: readonly Hasher[] | undefined; codecs?: readonly Codec[] | undefined } = {},
  ) {
    this.#hashers = byCode([...BUILT_IN_HASHERS, ...(others.hashers ?? [])])
    this.#codecs = byCode([...BUILT_IN_CODECS, ...(others.codecs ?? [])])
  }

  hasherOf(code: number): Hasher | undefined {
    return this.#hashers.get(code)
  }

  /** Whether bytes are those of a CID, or `undefined` if its hash function is unknown. */
  async matches({ multihash }: CID, bytes: Uint8Array): Promise<boolean | undefined> {
    const hasher = this.#hashers.get(multihash.code)
    const digest = hasher && (await digestOf(hasher, bytes, multihash.size))
    return digest && agree(multihash, digest)
  }

  /** Like `matches`, but rejects with `NotSupportedError` if the hash function is unknown, or the hash too short or long. */
  async check(cid: CID, bytes: Uint8Array): Promise<boolean> {
    const isShort = !isInline(cid) && cid.multihash.size < MIN_DIGEST_BYTES
    const result = isShort ? undefined : await this.matches(cid, bytes)
    if (result !== undefined) return result
    throw this.#refusal(cid, `Cannot check block ${cid}: `)
  }

  /** Why a pin must not lead to a CID, if so. These are Kubo's rules, except that any hash function given here passes. */
  refusalOf(cid: CID): NotSupportedError | undefined {
    return this.#refusal(cid, '')
  }

  #refusal(cid: CID, opening: string): NotSupportedError | undefined {
    const { code, size } = cid.multihash
    const refusal = (reason: string): NotSupportedError => new NotSupportedError(`${opening}${reason}.`)
    if (size < MIN_DIGEST_BYTES && !isInline(cid))
      return refusal(`its hash has ${size} bytes, and needs ${MIN_DIGEST_BYTES}`)
    if (cid.version === 0 && size !== V0_DIGEST_BYTES)
      return refusal(`its hash has ${size} bytes, and a CID of version 0 needs ${V0_DIGEST_BYTES}`)
    if (size > MAX_DIGEST_BYTES)
      return refusal(
        `its ${isInline(cid) ? 'identity CID holds' : 'hash has'} ${size} bytes, and Kubo allows ${MAX_DIGEST_BYTES}`,
      )
    if (this.#hashers.has(code)) return undefined
    return withAdvice(refusal(`its hash function 0x${code.toString(16)} is unknown`), {
      kind: 'addFormat',
      text: "Pass it in the repo's option hashers.",
    })
  }

  /** Whether a block has no links whatever its bytes, so that it need not be read. */
  isLeaf({ code }: CID): boolean {
    return LEAF_CODES.includes(code)
  }

  /** Throws if the codec is unknown or refuses the bytes. A raw block has no codec. */
  decode({ code }: CID, bytes: Uint8Array): unknown {
    const codec = this.#codecs.get(code)
    if (codec !== undefined) return decodeWith(codec, bytes)
    throw withAdvice(new Error(`its codec 0x${code.toString(16)} is unknown.`), {
      kind: 'addFormat',
      text: "Pass it in the repo's option codecs.",
    })
  }

  /** In the order of the block. Throws as `decode` does. */
  linksOf(cid: CID, bytes: Uint8Array): CID[] {
    return this.isLeaf(cid) ? [] : linksIn(this.decode(cid, bytes))
  }
}
