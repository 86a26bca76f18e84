import * as dagCbor from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import * as json from 'multiformats/codecs/json'
import * as raw from 'multiformats/codecs/raw'
import { dagJose } from './codecs/dag-jose.js'
import { dagJson } from './codecs/dag-json.js'
import { dagPb } from './codecs/dag-pb.js'
import { gitRaw } from './codecs/git-raw.js'
import { checkedCid } from './parse-cid.js'

/** A block format, as `multiformats` has them. Every CID within what it decodes is a link. */
export interface Codec {
  readonly code: number
  decode(bytes: Uint8Array<ArrayBuffer>): unknown
}

export const PLAIN_CBOR = 0x51
/** Of lists and maps within one block. */
const MAX_NESTING = 1024

const tooDeep = (): Error => new Error(`its values are nested more than ${MAX_NESTING} deep`)

export const BUILT_IN_CODECS: readonly Codec[] = [dagPb, dagCbor, dagJson, json, dagJose, gitRaw]
export const LEAF_CODES: readonly number[] = [raw.code, json.code, PLAIN_CBOR]

export function decodeWith(codec: Codec, bytes: Uint8Array): unknown {
  try {
    return codec.decode(bytes as Uint8Array<ArrayBuffer>)
  } catch (error) {
    // The engine gives a full stack no code of its own.
    throw error instanceof RangeError && /call stack/.test(error.message) ? tooDeep() : error
  }
}

/** The links within a decoded block, in its order. */
export function linksIn(decoded: unknown): CID[] {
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
  search(decoded, 0)
  return links
}

/** `CID.asCID` also takes a plain map whose "/" and "bytes" are equal, which anyone can put in a block. */
export function linkOf(value: unknown): CID | null {
  return value === null || value === undefined || Object.getPrototypeOf(value) === Object.prototype
    ? null
    : asCid(value)
}

function asCid(value: unknown): CID | null {
  const cid = CID.asCID(value)
  return cid && checkedCid(cid)
}
