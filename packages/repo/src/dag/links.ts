import * as dagCbor from '@ipld/dag-cbor'
import * as dagJson from '@ipld/dag-json'
import * as dagPb from '@ipld/dag-pb'
import { CID } from 'multiformats/cid'
import * as json from 'multiformats/codecs/json'
import * as raw from 'multiformats/codecs/raw'

/** A block format, as `multiformats` has them. Every CID within what it decodes is a link. */
export interface Codec {
  readonly code: number
  decode(bytes: Uint8Array<ArrayBuffer>): unknown
}

export const PLAIN_CBOR = 0x51
/** Of lists and maps within one block. */
const MAX_NESTING = 1024

const tooDeep = (): Error => new Error(`its values are nested more than ${MAX_NESTING} deep`)

/** Finds the blocks that a block links to. */
export class Links {
  readonly #codecs: Map<number, Codec>

  constructor(others: readonly Codec[]) {
    this.#codecs = new Map([dagPb, dagCbor, dagJson, json, ...others].map((codec) => [codec.code, codec]))
  }

  /** Whether a block has no links whatever its bytes, so that it need not be read. */
  isLeaf({ code }: CID): boolean {
    return code === raw.code || code === json.code || code === PLAIN_CBOR
  }

  /** Throws if the codec is unknown or refuses the bytes. */
  decode({ code }: CID, bytes: Uint8Array): unknown {
    const codec = this.#codecs.get(code)
    if (codec === undefined)
      throw new Error(`its codec 0x${code.toString(16)} is unknown. Pass it in the repo's option codecs`)
    try {
      return codec.decode(bytes as Uint8Array<ArrayBuffer>)
    } catch (error) {
      throw error instanceof RangeError && /call stack/.test(error.message) ? tooDeep() : error
    }
  }

  /** In the order of the block. Throws as `decode` does. */
  of(cid: CID, bytes: Uint8Array): CID[] {
    const links: CID[] = []
    const search = (value: unknown, nesting: number): void => {
      if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return
      const link = linkOf(value)
      if (link !== null) links.push(link)
      else if (nesting === MAX_NESTING) throw tooDeep()
      else
        for (const inner of value instanceof Map ? value.values() : Object.values(value))
          search(inner, nesting + 1)
    }
    search(this.decode(cid, bytes), 0)
    return links
  }
}

/** `CID.asCID` also takes a plain map whose "/" and "bytes" are equal, which anyone can put in a block. */
export function linkOf(value: unknown): CID | null {
  return value === null || value === undefined || Object.getPrototypeOf(value) === Object.prototype
    ? null
    : CID.asCID(value)
}
