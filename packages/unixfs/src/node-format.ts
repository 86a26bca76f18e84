// UnixFS nodes, read with the protobuf codec of ipfs-unixfs.

import { checkedCid } from '@stowage/dag/internal'
import { printable, quote } from '@stowage/datastore-core/internal'
import { LegacyNode } from 'ipfs-unixfs'
import { CID } from 'multiformats/cid'
import { InvalidUnixFsError } from './errors.js'
import type { Metadata } from './metadata.js'
import { bytesOf } from './names.js'

export const [RAW, DAG_PB] = [0x55, 0x70]
const singleBytes = new TextDecoder('latin1')
export const MURMUR3 = 0x22
export const NOTHING = new Uint8Array(0)

export interface Link {
  name: string
  cid: CID
  /** The bytes of all blocks that it leads to, as the parent records them. */
  dagSize: number
}

export interface Node extends Metadata {
  kind: 'RAW' | 'FILE' | 'DIRECTORY' | 'HAMT_SHARD' | 'SYMLINK'
  /** A file's first bytes, a symlink's target, or a shard's bitfield. */
  data?: Uint8Array
  links?: Link[]
  /** The bytes of the file that lie beneath each link. */
  sizes?: number[]
  fanout?: number
}

export const sum = (numbers: number[]): number => numbers.reduce((total, number) => total + number, 0)
export const fileSizeOf = ({ data, sizes = [] }: Node): number => (data?.length ?? 0) + sum(sizes)

/** `undefined` for a block that is not UnixFS. */
export function decodeNode(cid: CID, bytes: Uint8Array): Node | undefined {
  if (cid.code === RAW) return { kind: 'RAW', data: bytes }
  const message = cid.code === DAG_PB ? parse(bytes) : undefined
  const kind = message?.data?.type as Node['kind'] | 'METADATA' | undefined
  if (message?.data === undefined || kind === undefined || kind === 'METADATA') return undefined
  const { data, blockSizes, fanOut, hashType, mode, mtime } = message.data
  const node: Node = {
    kind,
    data,
    links: message.links.map(({ hash, name = '', tSize }) => ({
      name,
      cid: linkTo(cid, hash),
      dagSize: Number(tSize ?? 0),
    })),
    sizes: blockSizes.map(Number),
    ...(mode !== undefined && { mode: mode & 0o7777 }),
    ...(mtime && { mtime: { secs: Number(mtime.seconds ?? 0), nsecs: mtime.fractionalNanoseconds ?? 0 } }),
  }
  if (!hasExactNames(bytes, node)) throw invalid(cid, 'one of its names is not UTF-8')
  if (kind === 'HAMT_SHARD') {
    node.fanout = Number(fanOut)
    if (Number(hashType) !== MURMUR3 || ![8, 16, 32, 64, 128, 256, 512, 1024].includes(node.fanout))
      throw invalid(cid, 'it is a shard with an unknown hash or fanout')
  } else if (kind === 'FILE' || kind === 'RAW') {
    if (blockSizes.length !== message.links.length || !Number.isSafeInteger(fileSizeOf(node)))
      throw invalid(cid, 'its sizes do not fit its links')
  }
  return node
}

export function invalid(cid: CID, problem: string, cause?: unknown): InvalidUnixFsError {
  return new InvalidUnixFsError(`Block ${cid} is not valid UnixFS: ${printable(problem)}.`, { cause })
}

export function misleadingName(cid: CID, name: string): InvalidUnixFsError {
  return invalid(cid, `the name ${quote(name)} could lead out of its directory`)
}

/** The decoder makes other characters of bytes that are not UTF-8, and an edit would then rename the entry. */
function hasExactNames(bytes: Uint8Array, { links = [] }: Node): boolean {
  const unusual = links.filter(({ name }) => /[^ -~]/.test(name))
  const block = unusual.length === 0 ? '' : singleBytes.decode(bytes)
  let at = 0
  return unusual.every(({ name }) => {
    at = block.indexOf(singleBytes.decode(bytesOf(name)), at)
    return at >= 0
  })
}

function parse(bytes: Uint8Array): LegacyNode | undefined {
  try {
    return LegacyNode.decode(bytes)
  } catch {
    // dag-pb may hold any data.
    return undefined
  }
}

function linkTo(parent: CID, hash: Uint8Array | undefined): CID {
  try {
    return checkedCid(CID.decode(hash ?? NOTHING))
  } catch (cause) {
    throw invalid(parent, 'one of its links has no CID', cause)
  }
}
