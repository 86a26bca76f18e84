// An identity CID can hold a block that links to the next identity CID, thousands of times over. The codecs'
// libraries copy each link, so their cost grows with the square of its length. These readers copy nothing.
import { code as DAG_CBOR } from '@ipld/dag-cbor'
import { varint } from 'multiformats'
import { CID } from 'multiformats/cid'
import { Digest } from 'multiformats/hashes/digest'
import type { BlockFormats } from './block-formats.js'
import { isInline } from './block-keys.js'
import { MAX_DIGEST_BYTES } from './cid-limits.js'
import { DAG_PB } from './codecs/dag-pb.js'
import { checkedCid } from './parse-cid.js'

/** Kubo refuses these, and so does a new pin, but version 0.1.0 has pinned them. */
export const isLargeInline = (cid: CID): boolean => isInline(cid) && cid.multihash.size > MAX_DIGEST_BYTES

/** The links of a large identity CID, in order. Any such CID among them is replaced by its own links. */
export function linksBeneath(formats: BlockFormats, outer: CID): CID[] {
  const links: CID[] = []
  const due = [outer]
  for (let cid = due.pop(); cid !== undefined; cid = due.pop()) {
    if (isLargeInline(cid)) for (const link of linksOf(formats, cid).reverse()) due.push(link)
    else links.push(checkedCid(cid))
  }
  return links
}

function linksOf(formats: BlockFormats, cid: CID): CID[] {
  const bytes = cid.multihash.digest
  if (cid.code === DAG_CBOR) return [...cborLinks(bytes)].map(cidAt)
  // In dag-pb, a node's field 2 is a link, whose field 1 is the CID.
  if (cid.code === DAG_PB) return [...fields(bytes, 2)].flatMap((link) => [...fields(link, 1)]).map(cidAt)
  return formats.linksOf(cid, bytes)
}

function cidAt(bytes: Uint8Array): CID {
  const { version, codec, multihashCode, digestSize, multihashSize, size } = CID.inspectBytes(bytes)
  if (size !== bytes.length) throw malformed()
  const [digest, multihash] = [digestSize, multihashSize].map((length) => bytes.subarray(size - length))
  return new CID(
    version,
    codec,
    new Digest(multihashCode, digestSize, digest as never, multihash as never),
    bytes as never,
  )
}

/** CBOR is a row of heads, of which only those of bytes and text are followed by content. A link is tag 42, a zero and a CID. */
function* cborLinks(bytes: Uint8Array): Generator<Uint8Array> {
  const [BYTES, TEXT, TAG] = [2, 3, 6]
  let isLink = false
  for (let at = 0; at < bytes.length; ) {
    const head = bytes[at++] as number
    const [type, short] = [head >> 5, head & 31]
    if (short > 27) throw malformed()
    const long = take(bytes, at, short < 24 ? 0 : 2 ** (short - 24))
    const value = short < 24 ? short : long.reduce((sum, byte) => 256 * sum + byte, 0)
    const content = take(bytes, at + long.length, type === BYTES || type === TEXT ? value : 0)
    if (isLink) yield content.subarray(1)
    isLink = type === TAG && value === 42
    at += long.length + content.length
  }
}

/** The contents of the protobuf fields with a number. dag-pb has only varints, and fields with a length. */
function* fields(bytes: Uint8Array, wanted: number): Generator<Uint8Array> {
  const [VARINT, WITH_LENGTH] = [0, 2]
  for (let at = 0; at < bytes.length; ) {
    const [key, keyBytes] = varint.decode(bytes, at)
    const [value, valueBytes] = varint.decode(bytes, at + keyBytes)
    at += keyBytes + valueBytes
    if (key % 8 === VARINT) continue
    if (key % 8 !== WITH_LENGTH) throw malformed()
    const content = take(bytes, at, value)
    if (key >> 3 === wanted) yield content
    at += value
  }
}

function take(bytes: Uint8Array, at: number, length: number): Uint8Array {
  if (length < 0 || at + length > bytes.length) throw malformed()
  return bytes.subarray(at, at + length)
}

const malformed = (): Error => new Error('a block within it is malformed')
