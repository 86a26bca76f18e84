// The encoder of ipfs-unixfs writes zeros for numbers from 2^31 up to 2^32, such as the size of a file of 3 GB or a
// time after 2038, and its UnixFS class leaves out the modes 644 and 755.
import { bytesOfText } from '@stowage/datastore-core/internal'
import type { Mtime } from './metadata.js'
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

export function encodeLink({ name, cid, dagSize }: Link): Uint8Array {
  const text = bytesOfText(name)
  const fields = [
    bytesStart(1, cid.bytes.length),
    cid.bytes,
    bytesStart(2, text.length),
    text,
    numberField(3, Math.min(dagSize, MAX_DAG_SIZE)),
  ]
  return concat([bytesStart(2, sum(fields.map(({ length }) => length))), ...fields])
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
  const [links, data] = [(node.links ?? []).map(encodeLink), [before, node.data ?? NOTHING, after]]
  return concat(isDataFirst ? [...data, ...links] : [...links, ...data])
}
