// Content for the peers of cluster-peer.js, made without the product's code.
import { hash } from 'node:crypto'
import { buffer } from 'node:stream/consumers'
import { CarWriter } from '@ipld/car'
import * as dagPb from '@ipld/dag-pb'
import { UnixFS } from 'ipfs-unixfs'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'
import { create as digestOf } from 'multiformats/hashes/digest'
import { sha256 } from 'multiformats/hashes/sha2'

const MAX_LINKS = 16

const blockOf = (code, bytes) => ({
  cid: CID.createV1(code, digestOf(sha256.code, hash('sha256', bytes, 'buffer'))),
  bytes,
})

/** `blocks` has the root first. `size` is that of all blocks, and `content` is what a reader gets. */
const fileWith = (blocks, content) => ({
  cid: String(blocks[0].cid),
  blocks,
  content,
  size: blocks.reduce((sum, { bytes }) => sum + bytes.length, 0),
})

/** A file of one block. Equal words give equal blocks. */
export function smallFile(word, length = 100) {
  const bytes = Buffer.alloc(length, `${word}\n`)
  return fileWith([blockOf(RAW, bytes)], bytes)
}

/** A UnixFS file that consists of others, which have no block in common. */
export function joined(parts) {
  if (parts.length > MAX_LINKS) {
    const groups = Array.from({ length: Math.ceil(parts.length / MAX_LINKS) }, (_, n) =>
      joined(parts.slice(n * MAX_LINKS, (n + 1) * MAX_LINKS)),
    )
    return joined(groups)
  }
  const blockSizes = parts.map(({ content }) => BigInt(content.length))
  const node = {
    Data: new UnixFS({ type: 'file', blockSizes }).marshal(),
    Links: parts.map(({ blocks, size }) => ({ Hash: blocks[0].cid, Name: '', Tsize: size })),
  }
  return fileWith(
    [blockOf(dagPb.code, dagPb.encode(node)), ...parts.flatMap(({ blocks }) => blocks)],
    Buffer.concat(parts.map(({ content }) => content)),
  )
}

export const smallFiles = (word, count, length) =>
  Array.from({ length: count }, (_, n) => smallFile(`${word} ${n}`, length))

export async function carOf({ blocks }) {
  const { writer, out } = CarWriter.create([blocks[0].cid])
  const car = buffer(out)
  for (const block of blocks) await writer.put(block)
  await writer.close()
  return await car
}
