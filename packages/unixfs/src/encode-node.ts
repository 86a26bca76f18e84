// The encoder of ipfs-unixfs writes zeros for numbers from 2^31 up to 2^32, such as the size of a file of 3 GB or a
// time after 2038, and its UnixFS class leaves out the modes 644 and 755.
import type { Mtime } from './metadata.js'
import { binaryName } from './names.js'
import { fileSizeOf, KINDS, type Link, MURMUR3, NOTHING, type Node, sum } from './node-format.js'

/** The largest number below 2^63, where Kubo's sizes end. A DAG that repeats itself can be larger. */
const MAX_DAG_SIZE = 2 ** 63 - 1024

function varint(value: number): number[] {
  const bytes: number[] = []
  if (value < 0) {
    // In two's complement, which always takes ten bytes.
    for (let shift = 0n; shift < 63n; shift += 7n) bytes.push(0x80 | Number((BigInt(value) >> shift) & 0x7fn))
    return [...bytes, 1]
  }
  let rest = value
  for (; rest > 0x7f; rest = Math.floor(rest / 0x80)) bytes.push(0x80 | (rest % 0x80))
  bytes.push(rest)
  return bytes
}

export function concat(parts: readonly ArrayLike<number>[], into?: Uint8Array): Uint8Array {
  const bytes = into ?? new Uint8Array(sum(parts.map(({ length }) => length)))
  let at = 0
  for (const part of parts) {
    bytes.set(part, at)
    at += part.length
  }
  return bytes
}

const numberField = (field: number, value: number | undefined): number[] =>
  value === undefined ? [] : [field << 3, ...varint(value)]
const bytesStart = (field: number, length: number): number[] => [(field << 3) | 2, ...varint(length)]

function varintLength(value: number): number {
  let length = 1
  for (let limit = 0x80; value >= limit; limit *= 0x80) length++
  return length
}

const fieldLength = (length: number): number => 1 + varintLength(length) + length
const lengthWithin = ({ cid, dagSize }: Link, nameLength: number): number =>
  fieldLength(cid.bytes.length) + fieldLength(nameLength) + 1 + varintLength(Math.min(dagSize, MAX_DAG_SIZE))

/** The bytes that a link takes in its node. */
export const linkLength = (link: Link): number =>
  fieldLength(lengthWithin(link, binaryName(link.name).length))

/** Straight into one buffer, since each edit of a directory encodes all of its links again. */
function writeLinks(links: Link[], bytes: Uint8Array, start: number): void {
  let at = start
  const writeField = (tag: number, value: number): void => {
    bytes[at++] = tag
    let rest = value
    for (; rest > 0x7f; rest = Math.floor(rest / 0x80)) bytes[at++] = 0x80 | (rest % 0x80)
    bytes[at++] = rest
  }
  for (const link of links) {
    const [name, cid] = [binaryName(link.name), link.cid.bytes]
    writeField((2 << 3) | 2, lengthWithin(link, name.length))
    writeField((1 << 3) | 2, cid.length)
    bytes.set(cid, at)
    at += cid.length
    writeField((2 << 3) | 2, name.length)
    for (let index = 0; index < name.length; index++) bytes[at++] = name.charCodeAt(index)
    writeField(3 << 3, Math.min(link.dagSize, MAX_DAG_SIZE))
  }
}

function encodeTime({ secs, nsecs }: Mtime): number[] {
  const fixed32 = [0, 8, 16, 24].map((shift) => (nsecs >>> shift) & 0xff)
  const fields = [...numberField(1, secs), ...(nsecs > 0 ? [(2 << 3) | 5, ...fixed32] : [])]
  return [...bytesStart(8, fields.length), ...fields]
}

/** What comes before and after a node's `data`, less its links. */
export function envelopeOf(node: Node): [before: number[], after: number[]] {
  const { kind, data = NOTHING, sizes = [], fanout, mode, mtime } = node
  const before = [
    ...numberField(1, KINDS.indexOf(kind)),
    ...(data.length > 0 ? bytesStart(2, data.length) : []),
  ]
  const after = [
    ...numberField(3, kind === 'FILE' || kind === 'RAW' ? fileSizeOf(node) : undefined),
    ...sizes.flatMap((size) => numberField(4, size)),
    ...numberField(5, fanout && MURMUR3),
    ...numberField(6, fanout),
    ...numberField(7, mode),
    ...(mtime ? encodeTime(mtime) : []),
  ]
  return [[...bytesStart(1, before.length + data.length + after.length), ...before], after]
}

/** The links have to be in order. */
export function encodeNode(node: Node, isDataFirst = false): Uint8Array {
  const [before, after] = envelopeOf(node)
  const { links = [], data = NOTHING } = node
  const [ofLinks, ofData] = [sum(links.map(linkLength)), before.length + data.length + after.length]
  const bytes = new Uint8Array(ofLinks + ofData)
  writeLinks(links, bytes, isDataFirst ? ofData : 0)
  concat([before, data, after], bytes.subarray(isDataFirst ? 0 : ofLinks))
  return bytes
}
