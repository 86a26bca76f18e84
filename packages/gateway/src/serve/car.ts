import { BlockFormats, BrokenDagError } from '@stowage/dag'
import { ByteMap, carHeader, carSectionStart, isInline, rootAt, walk } from '@stowage/dag/internal'
import { DAG_PB, decodeNode, Shard, type Span } from '@stowage/unixfs/internal'
import { base32 } from 'multiformats/bases/base32'
import type { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import type { PlainResponse } from '../plain.js'
import type { Part } from './body.js'
import type { CarRequest } from './car-request.js'
import type { Exchange } from './exchange.js'
import { ExpansionMeter } from './expansion.js'
import { type FileRange, fileBlocks } from './file-blocks.js'
import { MEDIA_TYPES } from './negotiation.js'
import { summaryOf } from './nodes.js'
import { downloadHeaders, serveArchive } from './representation.js'
import type { Found } from './resolve.js'

/** A block that has been read and checked. */
interface Section {
  cid: CID
  blockSize: number
  isLeaf?: boolean | undefined
}

export async function serveCar(exchange: Exchange, found: Found, asked: CarRequest): Promise<PlainResponse> {
  const { root, names, cid } = found
  // An absent block at the end of the path has to be known before the status is.
  await exchange.held.get(cid)
  const variant = await sha256.digest(new TextEncoder().encode(JSON.stringify([names, asked])))
  const type = `${MEDIA_TYPES.car}; version=1; order=${asked.order}; dups=${asked.dups}`
  return await serveArchive(exchange, found, {
    etag: `W/"${root}.car.${base32.baseEncode(variant.digest.subarray(0, 10))}"`,
    headers: downloadHeaders(exchange, type, `${[root, ...names.slice(-1)].join('_')}.car`),
    parts: carParts(exchange, found, asked),
  })
}

/** The blocks along the path, and then those of the scope, depth first. */
async function* carParts(exchange: Exchange, found: Found, asked: CarRequest): AsyncGenerator<Part> {
  yield carHeader([found.cid])
  for (const sections of [() => proofOf(exchange, found), () => scopeOf(exchange, found.cid, asked)])
    for await (const { cid, blockSize, isLeaf } of await sections()) {
      if (isInline(cid)) continue
      yield carSectionStart(cid, blockSize)
      yield { cid, from: 0, to: blockSize, isLeaf }
    }
}

/** None of these comes again in the scope, since a DAG has no circles. */
async function* proofOf(exchange: Exchange, found: Found): AsyncGenerator<Section> {
  // A path that ends within a block has read that block too, and the scope begins with it.
  for (const cid of found.proof) if (!cid.equals(found.cid)) yield await sectionOf(exchange, cid)
}

async function sectionOf({ held }: Exchange, cid: CID): Promise<Section> {
  return { cid, blockSize: (await held.get(cid)).length }
}

async function scopeOf(
  exchange: Exchange,
  cid: CID,
  asked: CarRequest,
): Promise<AsyncIterable<Section> | Section[]> {
  const meter = new ExpansionMeter(exchange.settings.maxExpansion)
  if (asked.scope === 'all') return dagSections(exchange, cid, exchange.blocks.formats, asked, meter)
  const entity = asked.scope === 'entity' && cid.code === DAG_PB ? await summaryOf(exchange, cid) : undefined
  if (entity?.type === 'directory') return dagSections(exchange, cid, shardsOnly(cid), asked, meter)
  if (entity?.type !== 'file') return [await sectionOf(exchange, cid)]

  const [from, last] = asked.bytes.map((at) => (at < 0 ? entity.size + at : at)) as [number, number]
  const range = { cid, size: entity.size, from: Math.max(0, from), to: last + 1 }
  return asked.dups === 'y' ? fileBlocks(exchange.held, meter, range) : distinctBlocks(exchange, meter, range)
}

/** A node at an end of the range is visited again wherever else it lies, since more of its links may be wanted there. */
async function* distinctBlocks(
  { held }: Exchange,
  meter: ExpansionMeter,
  range: FileRange,
): AsyncGenerator<Section> {
  const [whole, partial] = [new ByteMap(), new ByteMap()]
  let isNew = false
  const isRepeated = ({ cid, start, size }: Span): boolean => {
    if (whole.has(cid.bytes)) return true
    isNew = !partial.has(cid.bytes)
    const visited = start >= range.from && start + size <= range.to ? whole : partial
    visited.set(cid.bytes)
    return false
  }
  for await (const block of fileBlocks(held, meter, range, isRepeated)) if (isNew) yield block
}

/** Formats in which a directory links only to its shards. */
function shardsOnly(cid: CID): BlockFormats {
  return new BlockFormats({
    codecs: [{ code: DAG_PB, decode: (bytes) => Shard.linksBeneath(decodeNode(cid, bytes)) }],
  })
}

async function* dagSections(
  { held }: Exchange,
  root: CID,
  formats: BlockFormats,
  { dups }: CarRequest,
  meter: ExpansionMeter,
): AsyncGenerator<Section> {
  const source = { formats, hashOnRead: true, find: (cid: CID) => held.get(cid) }
  let isLeaf = false
  const onLinks = (_: CID, links: readonly CID[]): void => {
    isLeaf = links.length === 0
  }
  const options = { inOrder: true, onLinks, repeats: dups === 'y', onUpcoming: held.readAhead }
  for await (const steps of walk(source, [[rootAt(root)]], options))
    for (const step of steps) {
      const { cid, size = 0, fault } = step
      if (fault !== undefined) throw new BrokenDagError(`Cannot serve ${root}`, step, '')
      if (dups === 'y') meter.count(cid, size)
      yield { cid, blockSize: size, isLeaf }
    }
}
