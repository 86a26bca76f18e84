import { CarWriter } from '@ipld/car'
import * as dagCbor from '@ipld/dag-cbor'
import * as dagJson from '@ipld/dag-json'
import * as dagPb from '@ipld/dag-pb'
import { CID } from 'multiformats/cid'
import { identity } from 'multiformats/hashes/identity'
import { all, block } from './data.js'

export function encoded(codec, value) {
  const { cid, bytes } = block(codec.encode(value))
  return { cid: CID.createV1(codec.code, cid.multihash), bytes }
}

/** A UnixFS directory of some blocks. */
export const folder = (...children) =>
  encoded(dagPb, {
    Data: Uint8Array.of(8, 1),
    Links: children.map(({ cid }, at) => ({ Hash: cid, Name: String(at).padStart(6, '0'), Tsize: 0 })),
  })
export const cbor = (...children) => encoded(dagCbor, { deep: { list: children.map(({ cid }) => cid) } })
export const json = (...children) => encoded(dagJson, [children.map(({ cid }) => ({ cid }))])
export const inline = ({ cid, bytes }) => ({ cid: CID.createV1(cid.code, identity.digest(bytes)), bytes })
export const leaves = (count, label = 'leaf') =>
  Array.from({ length: count }, (_, n) => block(`${label} ${n}`))

/** A root, and all of its blocks. */
export function tree(label, count = 3) {
  const files = leaves(count, label)
  const inner = folder(...files)
  const root = folder(inner)
  return { cid: root.cid, root, inner, files, blocks: [root, inner, ...files] }
}

export async function carOf(roots, blocks) {
  const { writer, out } = CarWriter.create(roots.map(({ cid }) => cid))
  const parts = all(out)
  for (const block of blocks) await writer.put(block)
  await writer.close()
  return Buffer.concat(await parts)
}

export const putAll = (repo, blocks, options) => all(repo.blocks.putMany(blocks, options))

export async function pinned(repo, dag, options) {
  await putAll(repo, dag.blocks)
  await repo.pins.add(dag.cid, options)
  return dag
}

/** Blocks or CIDs as sorted text, whatever their codecs. */
export const hashesOf = (items) =>
  items.map((item) => String(CID.createV1(0x55, (item.cid ?? item).multihash))).sort()
export const stored = async (repo) => hashesOf(await all(repo.blocks.list()))
export const collected = async (repo, options) => hashesOf(await all(repo.gc(options)))
export const pinsOf = async (repo, query) =>
  (await all(repo.pins.ls(query))).map(({ cid, type }) => `${cid} ${type}`).sort()
