// Single blocks: raw, or under the media type of their codec.
import { linkOf, PLAIN_CBOR } from '@stowage/dag/internal'
import { quote } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import type { PlainResponse } from '../plain.js'
import type { Part } from './body.js'
import type { Exchange } from './exchange.js'
import { type Format, MEDIA_TYPES } from './negotiation.js'
import { escaped, redirectToSlash, servePage } from './page.js'
import { Refusal } from './refusal.js'
import { dispositionOf, downloadHeaders, serveContent } from './representation.js'
import type { Found } from './resolve.js'

/** The format of a block with each codec. */
export const DOCUMENT_FORMATS: ReadonlyMap<number, Format> = new Map([
  [0x200, 'json'],
  [PLAIN_CBOR, 'cbor'],
  [0x129, 'dag-json'],
  [0x71, 'dag-cbor'],
])

/** Of a block whose value a page shows. Indentation makes the text much longer. */
const MAX_PREVIEW = { blockBytes: 32 * 1024, length: 64 * 1024 }

export function serveRaw(exchange: Exchange, found: Found): Promise<PlainResponse> {
  return serveBlock(exchange, found, 'raw', downloadHeaders(exchange, MEDIA_TYPES.raw, `${found.cid}.bin`))
}

/** JSON and CBOR, as they are stored. Nothing is converted. */
export async function serveDocument(
  exchange: Exchange,
  found: Found,
  asked: Format | undefined,
): Promise<PlainResponse> {
  const { cid, remainder } = found
  await exchange.held.get(cid)
  if (remainder.length > 0)
    throw new Refusal(
      501,
      `${quote(remainder.join('/'))} is a value within the block ${cid}. Ask for that block.`,
    )
  const own = DOCUMENT_FORMATS.get(cid.code)
  const format = asked ?? own
  if (format === undefined || (own !== format && own !== `dag-${format}`))
    throw new Refusal(
      406,
      `The block ${cid} is not ${format}. Ask for it with ?format=raw, and convert it yourself.`,
    )

  const query = exchange.url.searchParams
  const isDownload = query.get('download') === 'true'
  const wantsPage = asked === undefined && !isDownload && exchange.header('accept')?.includes('text/html')
  if (wantsPage && format.startsWith('dag-') && !found.isSite)
    return await serveValuePage(exchange, found, format)
  const extension = format.replace('dag-', '')
  return await serveBlock(exchange, found, format, {
    'content-type': MEDIA_TYPES[format],
    'content-disposition': dispositionOf(
      extension === 'json' && !isDownload ? 'inline' : 'attachment',
      query.get('filename') || `${cid}.${extension}`,
    ),
    'x-content-type-options': 'nosniff',
  })
}

async function serveBlock(
  exchange: Exchange,
  found: Found,
  format: Format,
  headers: Record<string, string>,
): Promise<PlainResponse> {
  const { cid } = found
  return await serveContent(exchange, found, {
    etag: `"${cid}.${format}"`,
    size: (await exchange.held.get(cid)).length,
    headers: () => headers,
    *parts(from, to): Generator<Part> {
      yield { cid, from, to }
    },
  })
}

async function serveValuePage(exchange: Exchange, found: Found, format: Format): Promise<PlainResponse> {
  if (!exchange.url.pathname.endsWith('/')) return redirectToSlash(exchange, found)
  return await servePage(exchange, found, 'DagIndex', async () => {
    const preview = previewOf(exchange, found.cid, await exchange.held.get(found.cid))
    return `<p>${format.toUpperCase()} · <code>${found.cid}</code></p>
<nav><a href="?format=${format}">Open as ${format.toUpperCase()}</a><a href="?format=raw">Download the block</a><a href="?format=car">Download as CAR</a></nav>
<pre>${escaped(preview)}</pre>`
  })
}

function previewOf({ blocks }: Exchange, cid: CID, bytes: Uint8Array): string {
  if (bytes.length > MAX_PREVIEW.blockBytes) return 'The block is too large to show.'
  function shown(this: Record<string, unknown>, key: string, value: unknown): unknown {
    // `value` has already been through any `toJSON`.
    const own = this[key]
    if (ArrayBuffer.isView(own)) return `(${own.byteLength} bytes)`
    return typeof own === 'bigint' ? String(own) : linkOf(own) === null ? value : { '/': String(own) }
  }
  try {
    const text = JSON.stringify(blocks.formats.decode(cid, bytes), shown, 2)
    return text.length > MAX_PREVIEW.length ? `${text.slice(0, MAX_PREVIEW.length)}…` : text
  } catch {
    return 'The block is not valid in its codec.'
  }
}
