import { decodeDagPb, ProtobufError } from '@stowage/dag/internal'
import { printable, quote } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import { decodeMessage, type Message } from './decode-message.js'
import { InvalidUnixFsError } from './errors.js'
import type { Metadata } from './metadata.js'

export const [RAW, DAG_PB] = [0x55, 0x70]
export const MURMUR3 = 0x22
export const NOTHING = new Uint8Array(0)

/** By their numbers in a message. Number 3, a wrapper with a MIME type, is not read. */
export const KINDS = ['RAW', 'DIRECTORY', 'FILE', undefined, 'SYMLINK', 'HAMT_SHARD'] as const
export const FANOUTS = [8, 16, 32, 64, 128, 256, 512, 1024]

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
  const message = cid.code === DAG_PB ? parse(cid, bytes) : undefined
  const kind = KINDS[message?.type ?? -1]
  if (message === undefined || kind === undefined) return undefined
  const { data, links, blockSizes, fanout = 0, hashType, mode = 0, mtime } = message
  const node: Node = { kind, data, links, sizes: blockSizes }
  // As in Kubo, no permission at all is no mode, and a time with too many nanoseconds is no time.
  if ((mode & 0o7777) !== 0) node.mode = mode & 0o7777
  if (mtime !== undefined && mtime.nsecs < 1e9) node.mtime = mtime
  if (kind === 'HAMT_SHARD') {
    node.fanout = fanout
    if (hashType !== MURMUR3 || !FANOUTS.includes(fanout))
      throw invalid(cid, 'it is a shard with an unknown hash or fanout')
  } else if (kind === 'FILE' || kind === 'RAW') {
    if (blockSizes.length !== links.length || !Number.isSafeInteger(fileSizeOf(node)))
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

function parse(cid: CID, bytes: Uint8Array): (Message & { links: Link[] }) | undefined {
  try {
    const { Data = NOTHING, Links } = decodeDagPb(bytes)
    const links = Links.map(({ Hash, Name = '', Tsize = 0 }) => ({ name: Name, cid: Hash, dagSize: Tsize }))
    return { ...decodeMessage(Data), links }
  } catch (error) {
    // dag-pb may hold any data.
    if (error instanceof ProtobufError) return undefined
    throw invalid(cid, (error as Error).message, error)
  }
}
