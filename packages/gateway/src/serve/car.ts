import { BlockFormats, BrokenDagError } from '@stowage/dag'
import { ByteMap, carHeader, carSectionStart, isInline, rootAt, walk } from '@stowage/dag/internal'
import { DAG_PB, decodeNode, Shard, type Span } from '@stowage/unixfs/internal'
import { base32 } from 'multiformats/bases/base32'
import type { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import type { Part } from './body.js'
import type { CarRequest } from './car-request.js'
import type { Exchange } from './exchange.js'
import { ExpansionMeter } from './expansion.js'
import { fileBlocks } from './file-blocks.js'
import { summaryOf } from './files.js'
import { MEDIA_TYPES } from './negotiation.js'
import { downloadHeaders, serveArchive } from './representation.js'
import type { Found } from './resolve.js'

/** A block that has been read and checked. */
interface Section {
  cid: CID
  blockSize: number
}

export async function serveCar(exchange: Exchange, found: Found, asked: CarRequest): Promise<Response> {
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
  // As in Kubo, a block that has several CIDs is sent once under each.
  const sent = asked.dups === 'n' ? new ByteMap() : undefined
  for (const sections of [() => proofOf(exchange, found), () => scopeOf(exchange, found.cid, asked)])
    for await (const { cid, blockSize } of await sections()) {
      if (isInline(cid) || sent?.has(cid.bytes)) continue
      sent?.set(cid.bytes)
      yield carSectionStart(cid, blockSize)
      yield { cid, from: 0, to: blockSize }
    }
}

async function* proofOf(exchange: Exchange, { proof, remainder }: Found): AsyncGenerator<Section> {
  // A path that ends within a block has read that block last, and the scope begins with it.
  for (const cid of remainder.length > 0 ? proof.slice(0, -1) : proof) yield await sectionOf(exchange, cid)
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
  const whole = new ByteMap()
  const isRepeated = ({ cid, start, size }: Span): boolean => {
    if (whole.has(cid.bytes)) return true
    if (start >= range.from && start + size <= range.to) whole.set(cid.bytes)
    return false
  }
  return fileBlocks(exchange.held, meter, range, asked.dups === 'n' ? isRepeated : undefined)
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
  const options = { inOrder: true, repeats: dups === 'y', onUpcoming: held.readAhead }
  for await (const steps of walk(source, [[rootAt(root)]], options))
    for (const step of steps) {
      const { cid, size = 0, fault } = step
      if (fault !== undefined) throw new BrokenDagError(`Cannot serve ${root}`, step, '')
      if (dups === 'y') meter.count(cid, size)
      yield { cid, blockSize: size }
    }
}
