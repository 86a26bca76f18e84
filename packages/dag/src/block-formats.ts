import { withAdvice } from '@stowage/datastore-core/internal'
import { NotSupportedError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { isInline } from './block-keys.js'
import { agree, BUILT_IN_HASHERS, type Hasher } from './hashes.js'
import { BUILT_IN_CODECS, type Codec, decodeWith, LEAF_CODES, linksIn } from './links.js'

/** As in Kubo. Other bytes with a shorter hash are easy to find. */
const MIN_DIGEST_BYTES = 20

const byCode = <T extends { code: number }>(all: T[]): Map<number, T> =>
  new Map(all.map((one) => [one.code, one]))

/** The hash functions and codecs by which blocks are checked, and their links found. */
export class BlockFormats {
  readonly #hashers: Map<number, Hasher>
  readonly #codecs: Map<number, Codec>

  /** Takes those beside SHA-1, SHA-256 and SHA-512, and beside dag-pb, dag-cbor, dag-json, json and raw. */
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
    return hasher && agree(multihash, (await hasher.digest(bytes)).digest)
  }

  /** Like `matches`, but rejects with `NotSupportedError` if the hash function is unknown or the hash is too short. */
  async check(cid: CID, bytes: Uint8Array): Promise<boolean> {
    const { code, size } = cid.multihash
    if (!isInline(cid) && size < MIN_DIGEST_BYTES)
      throw new NotSupportedError(
        `Cannot check block ${cid}: its hash has ${size} bytes, and needs ${MIN_DIGEST_BYTES}.`,
      )
    const result = await this.matches(cid, bytes)
    if (result !== undefined) return result
    throw withAdvice(
      new NotSupportedError(
        `Cannot check block ${cid}: its hash function 0x${code.toString(16)} is unknown.`,
      ),
      { kind: 'addFormat', text: "Pass it in the repo's option hashers." },
    )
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
