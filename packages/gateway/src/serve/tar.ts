// Tar in GNU's format, whose long names are plain bytes. Those of pax have to be UTF-8.
import { bytesOfText } from '@stowage/datastore-core/internal'
import type { PlainResponse } from '../plain.js'
import type { Part } from './body.js'
import type { Exchange } from './exchange.js'
import { ExpansionMeter } from './expansion.js'
import { fileBlocks } from './file-blocks.js'
import { MEDIA_TYPES } from './negotiation.js'
import { type Summary, summaryOf, symlinkTarget } from './nodes.js'
import { Refusal } from './refusal.js'
import { downloadHeaders, serveArchive } from './representation.js'
import type { Found } from './resolve.js'
import { treeEntries } from './tree-entries.js'

const RECORD = 512
const NAME_BYTES = 100
const KINDS = {
  file: { flag: '0', mode: 0o644 },
  symlink: { flag: '2', mode: 0o777 },
  directory: { flag: '5', mode: 0o755 },
}

interface Header {
  name: Uint8Array
  flag: string
  size: number
  mode?: number
  mtime?: number
  target?: Uint8Array
}

export async function serveTar(exchange: Exchange, found: Found): Promise<PlainResponse> {
  const { cid } = found
  if ((await summaryOf(exchange, cid)).type === 'other')
    throw new Refusal(400, `The block ${cid} is not UnixFS, so it has no tar. Ask for it with ?format=car.`)
  return await serveArchive(exchange, found, {
    etag: `W/"${cid}.x-tar"`,
    headers: downloadHeaders(exchange, MEDIA_TYPES.tar, `${cid}.tar`),
    parts: tarParts(exchange, found),
  })
}

async function* tarParts(exchange: Exchange, found: Found): AsyncGenerator<Part> {
  const { held, settings } = exchange
  const meter = new ExpansionMeter(settings.maxExpansion)
  const now = Math.floor(Date.now() / 1000)
  for await (const { path, entry } of treeEntries(exchange, found.cid)) {
    const { cid, type, size } = entry
    const target = type === 'symlink' ? await symlinkTarget(exchange, cid) : new Uint8Array()
    yield* headersOf(path, entry, target, now)
    if (type === 'file') {
      yield* fileBlocks(held, meter, { cid, size, from: 0, to: size })
      yield paddingAfter(size)
    } else meter.count(cid, size)
  }
  yield new Uint8Array(2 * RECORD)
}

function* headersOf(
  path: string,
  { cid, type, size, mode, mtime }: Summary,
  target: Uint8Array,
  now: number,
): Generator<Part> {
  if (type === 'other') throw new Refusal(400, `The block ${cid} is not UnixFS, so it has no place in a tar.`)
  const header = {
    name: bytesOfText(path),
    target,
    flag: KINDS[type].flag,
    size: type === 'file' ? size : 0,
    mode: mode ?? KINDS[type].mode,
    mtime: mtime === undefined ? now : Math.round(mtime.secs + (mtime.nsecs ?? 0) / 1e9),
  }
  for (const [flag, long] of [
    ['K', header.target],
    ['L', header.name],
  ] as const) {
    if (long.length <= NAME_BYTES) continue
    yield encodeHeader({ name: bytesOfText('././@LongLink'), flag, size: long.length + 1 })
    yield long
    yield new Uint8Array(1 + paddingAfter(long.length + 1).length)
  }
  yield encodeHeader(header)
}

const paddingAfter = (size: number): Uint8Array => new Uint8Array((RECORD - (size % RECORD)) % RECORD)

function encodeHeader({ name, flag, size, mode = 0, mtime = 0, target }: Header): Uint8Array {
  const record = new Uint8Array(RECORD)
  const setText = (at: number, text: string): void => record.set(bytesOfText(text), at)
  const setNumber = (at: number, length: number, value: number): void => {
    if (value >= 0 && value < 8 ** (length - 1)) {
      setText(at, value.toString(8).padStart(length - 1, '0'))
      return
    }
    // What octal cannot hold is written in two's complement, with the first bit set.
    for (let n = 0; n < length; n++)
      record[at + n] = Number((BigInt(value) >> BigInt(8 * (length - 1 - n))) & 0xffn)
    record[at] = (record[at] as number) | 0x80
  }
  record.set(name.subarray(0, NAME_BYTES), 0)
  setNumber(100, 8, mode)
  setNumber(108, 8, 0)
  setNumber(116, 8, 0)
  setNumber(124, 12, size)
  setNumber(136, 12, mtime)
  // The checksum counts its own field as spaces.
  setText(148, `        ${flag}`)
  if (target !== undefined) record.set(target.subarray(0, NAME_BYTES), 157)
  setText(257, 'ustar  ')
  setText(
    148,
    `${record
      .reduce((sum, byte) => sum + byte, 0)
      .toString(8)
      .padStart(6, '0')}\0`,
  )
  return record
}
