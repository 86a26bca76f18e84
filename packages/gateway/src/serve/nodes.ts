import type { Stat } from '@stowage/unixfs'
import { decodeNode, entriesOf, fileSizeOf, type Node, typeOf } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import type { Exchange } from './exchange.js'

/** What headers need of a node. The node itself has up to a block's worth of bytes and links, so no response keeps one. */
export type Summary = Pick<Stat, 'cid' | 'type' | 'size' | 'mode' | 'mtime'>

/** `undefined` for a block that is not UnixFS. */
async function nodeAt({ held }: Exchange, cid: CID): Promise<Node | undefined> {
  return decodeNode(cid, await held.get(cid))
}

/** The entries of a block that is known to be a directory. */
export async function entriesAt(exchange: Exchange, cid: CID): Promise<ReturnType<typeof entriesOf>> {
  const load = async (cid: CID) => decodeNode(cid, await exchange.blocks.get(cid))
  return entriesOf(cid, (await nodeAt(exchange, cid)) as Node, load)
}

export async function summaryOf(exchange: Exchange, cid: CID): Promise<Summary> {
  const node = await nodeAt(exchange, cid)
  const type = typeOf(node)
  const size = node === undefined || type === 'directory' ? 0 : fileSizeOf(node)
  return { cid, type, size, mode: node?.mode, mtime: node?.mtime }
}

export async function symlinkTarget(exchange: Exchange, cid: CID): Promise<Uint8Array> {
  return (await nodeAt(exchange, cid))?.data ?? new Uint8Array()
}
