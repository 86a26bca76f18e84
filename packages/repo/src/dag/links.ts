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

const PLAIN_CBOR = 0x51

/** Finds the blocks that a block links to. */
export class Links {
  readonly #codecs: Map<number, Codec>

  constructor(others: readonly Codec[]) {
    this.#codecs = new Map([dagPb, dagCbor, dagJson, ...others].map((codec) => [codec.code, codec]))
  }

  /** Whether a block has no links whatever its bytes, so that it need not be read. */
  isLeaf({ code }: CID): boolean {
    return code === raw.code || ((code === json.code || code === PLAIN_CBOR) && !this.#codecs.has(code))
  }

  /** Throws if the codec is unknown or refuses the bytes. */
  of({ code }: CID, bytes: Uint8Array): CID[] {
    const codec = this.#codecs.get(code)
    if (codec === undefined)
      throw new Error(`its codec 0x${code.toString(16)} is unknown. Pass it in the repo's option codecs`)
    const links: CID[] = []
    const due = [codec.decode(bytes as Uint8Array<ArrayBuffer>)]
    while (due.length > 0) {
      const value = due.pop()
      if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) continue
      const link = linkOf(value)
      if (link !== null) links.push(link)
      else for (const inner of value instanceof Map ? value.values() : Object.values(value)) due.push(inner)
    }
    return links
  }
}

/** `CID.asCID` also takes a plain map whose "/" and "bytes" are equal, which anyone can put in a block. */
function linkOf(value: object): CID | null {
  return Object.getPrototypeOf(value) === Object.prototype ? null : CID.asCID(value)
}
