// UnixFS files, symlinks and directories, as a browser wants them.
import { TimeSlice } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import type { PlainResponse } from '../plain.js'
import type { Part } from './body.js'
import { HTML, SNIFFED_BYTES, typeByContent, typeByName } from './content-type.js'
import type { Exchange } from './exchange.js'
import { ExpansionMeter } from './expansion.js'
import { fileBlocks } from './file-blocks.js'
import { serveListing } from './listing.js'
import { entriesAt, type Summary, summaryOf, symlinkTarget } from './nodes.js'
import { redirectToSlash } from './page.js'
import { Refusal } from './refusal.js'
import { dispositionOf, serveContent } from './representation.js'
import type { Found } from './resolve.js'

const INDEX = 'index.html'
/** The end of the year 9999, the last that an HTTP date can have. */
const LAST_TIME = 253_402_300_799

export async function serveUnixFs(exchange: Exchange, found: Found): Promise<PlainResponse> {
  const entry = await summaryOf(exchange, found.cid)
  if (entry.type === 'other')
    throw new Refusal(
      501,
      `The block ${found.cid} is not UnixFS. Ask for it with ?format=raw or ?format=car.`,
    )
  if (entry.type !== 'directory') return await serveFile(exchange, found, entry, found.names.at(-1) ?? '')
  if (!exchange.url.pathname.endsWith('/')) return redirectToSlash(exchange, found)
  const indexCid = await indexIn(exchange, found.cid)
  if (indexCid === undefined) return await serveListing(exchange, found)
  const index = await summaryOf(exchange, indexCid)
  if (index.type !== 'file') throw new Refusal(422, `The directory's ${INDEX} is not a file.`)
  return await serveFile(exchange, found, { ...index, mtime: entry.mtime }, INDEX)
}

async function indexIn(exchange: Exchange, cid: CID): Promise<CID | undefined> {
  return (await (await entriesAt(exchange, cid)).find(INDEX))?.cid
}

function serveFile(exchange: Exchange, found: Found, file: Summary, ownName: string): Promise<PlainResponse> {
  // On a site, a link could otherwise make any file a page of that origin.
  const query = found.isSite ? new URLSearchParams() : exchange.url.searchParams
  const [filename, isDownload] = [query.get('filename'), query.get('download') === 'true']
  const name = filename || ownName
  const secs = file.mtime?.secs ?? 0
  const isSymlink = file.type === 'symlink'

  async function headers(from: number): Promise<Record<string, string>> {
    let type = isSymlink ? 'inode/symlink' : (typeByName(name) ?? (file.cid === found.cid ? undefined : HTML))
    // A later range must not need the file's first block.
    if (type === undefined && from === 0) type = typeByContent(await startOf(exchange, file))
    return {
      ...(type !== undefined && { 'content-type': type }),
      ...((filename || isDownload) && {
        'content-disposition': dispositionOf(isDownload ? 'attachment' : 'inline', name || String(found.cid)),
      }),
    }
  }
  return serveContent(exchange, found, {
    // As in Kubo, an index page goes by its directory. On a site, that would change with every other file.
    etag: `"${found.isSite ? file.cid : found.cid}"`,
    // A site may move to a tree with older times.
    modified: found.isSite || secs <= 0 || secs > LAST_TIME ? undefined : secs,
    size: file.size,
    headers,
    parts: (from, to) =>
      isSymlink
        ? targetOf(exchange, file.cid, from, to)
        : fileBlocks(exchange.held, new ExpansionMeter(exchange.settings.maxExpansion), {
            ...file,
            from,
            to,
          }),
  })
}

async function startOf({ held, settings }: Exchange, file: Summary): Promise<Uint8Array> {
  const range = { ...file, from: 0, to: Math.min(file.size, SNIFFED_BYTES) }
  const start = new Uint8Array(range.to)
  const timeSlice = new TimeSlice()
  let at = 0
  for await (const { cid, from, to } of fileBlocks(held, new ExpansionMeter(settings.maxExpansion), range)) {
    start.set((await held.get(cid)).subarray(from, to), at)
    at += to - from
    // Each of these bytes may lie beneath a thousand blocks.
    if (timeSlice.isDue) await timeSlice.yieldIfDue()
  }
  return start
}

async function* targetOf(exchange: Exchange, cid: CID, from: number, to: number): AsyncGenerator<Part> {
  yield (await symlinkTarget(exchange, cid)).subarray(from, to)
}
