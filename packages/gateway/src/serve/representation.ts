// What all successful responses share: cache headers, conditional requests and ranges, as in RFC 9110.

import type { PlainResponse } from '../plain.js'
import { bodyOf, type Parts } from './body.js'
import type { Exchange } from './exchange.js'
import { Refusal } from './refusal.js'
import type { Target } from './target.js'
import { percentEncoded } from './url-text.js'

const IMMUTABLE = 'public, max-age=29030400, immutable'
/** A page that we make may change with a release. */
const GENERATED = 'public, max-age=604800, stale-while-revalidate=2678400'

export interface Validators {
  etag: string
  /** In seconds. */
  modified?: number | undefined
  isGenerated?: boolean
}

/** Bytes of a known length, any range of which can be read. */
export interface Content extends Validators {
  size: number
  /** Those of a response that begins at `from`. */
  headers(from: number): Record<string, string> | Promise<Record<string, string>>
  parts(from: number, to: number): Parts
}

/** A cache asks again each time if the app may change its mind, or the URL may come to name other content. */
export function cacheControlOf({ settings }: Exchange, { isSite }: Target, isGenerated = false): string {
  if (settings.isPrivate) return 'private, no-cache'
  return isSite ? 'no-cache' : isGenerated ? GENERATED : IMMUTABLE
}

export function dispositionOf(type: 'inline' | 'attachment', name: string): string {
  const ascii = percentEncoded(name.replace(/[^\0-\x7f]/gu, '_'))
  return `${type}; filename="${ascii}"; filename*=UTF-8''${percentEncoded(name)}`
}

/** For a format that a browser must save, and never show. */
export function downloadHeaders({ url }: Exchange, type: string, name: string): Record<string, string> {
  return {
    'content-type': type,
    'content-disposition': dispositionOf('attachment', url.searchParams.get('filename') || name),
    'x-content-type-options': 'nosniff',
  }
}

/** Calls `respond` with the cache headers, unless the request's conditions settle the answer. */
export async function conditionally(
  exchange: Exchange,
  target: Target,
  { etag, modified, isGenerated }: Validators,
  respond: (headers: Record<string, string>) => PlainResponse | Promise<PlainResponse>,
): Promise<PlainResponse> {
  const headers: Record<string, string> = {
    etag,
    'cache-control': cacheControlOf(exchange, target, isGenerated),
  }
  const isLaterThan = (header: string): boolean | undefined => {
    const time = modified === undefined ? Number.NaN : secondsOf(exchange.header(header))
    return Number.isNaN(time) ? undefined : (modified as number) > time
  }
  const [wanted, known] = [exchange.header('if-match'), exchange.header('if-none-match')]
  if (wanted ? !hasTag(wanted, (tag) => isStrongMatch(tag, etag)) : isLaterThan('if-unmodified-since'))
    throw new Refusal(412, "The content does not meet the request's condition.")
  if (
    known ? hasTag(known, (tag) => opaque(tag) === opaque(etag)) : isLaterThan('if-modified-since') === false
  )
    return exchange.respond(304, headers)
  if (modified !== undefined) headers['last-modified'] = new Date(modified * 1000).toUTCString()
  return await respond(headers)
}

export function serveContent(exchange: Exchange, target: Target, content: Content): Promise<PlainResponse> {
  return conditionally(exchange, target, content, async (cacheHeaders) => {
    const range = rangeOf(exchange, content)
    const [from, to] = range ?? [0, content.size]
    const headers = Object.assign(cacheHeaders, await content.headers(from))
    headers['accept-ranges'] = 'bytes'
    headers['content-length'] = String(to - from)
    if (range !== undefined) headers['content-range'] = `bytes ${from}-${to - 1}/${content.size}`
    const body = exchange.isHead ? undefined : await bodyOf(exchange, content.parts(from, to))
    return exchange.respond(range === undefined ? 200 : 206, headers, body)
  })
}

/** For an archive, whose length is not known before its end. */
export function serveArchive(
  exchange: Exchange,
  target: Target,
  { etag, headers, parts }: { etag: string; headers: Record<string, string>; parts: Parts },
): Promise<PlainResponse> {
  return conditionally(exchange, target, { etag }, async (cacheHeaders) => {
    const body = exchange.isHead ? undefined : await bodyOf(exchange, parts)
    return exchange.respond(200, { ...cacheHeaders, ...headers, 'accept-ranges': 'none' }, body)
  })
}

const secondsOf = (date: string | undefined): number => Date.parse(date ?? '') / 1000
const opaque = (tag: string): string => tag.replace(/^W\//, '')
const isStrongMatch = (tag: string, etag: string): boolean => tag === etag && tag.startsWith('"')
const hasTag = (list: string, matches: (tag: string) => boolean): boolean =>
  list === '*' || (list.match(/(?:W\/)?"[^"]*"/g) ?? []).some(matches)

/** The first range that has any bytes, with its end excluded. One response has no more, as in Kubo. */
function rangeOf(exchange: Exchange, { size, etag, modified }: Content): [number, number] | undefined {
  const header = exchange.header('range')
  if (!header?.startsWith('bytes=')) return undefined
  const condition = exchange.header('if-range')
  if (condition && !isStrongMatch(condition, etag) && secondsOf(condition) !== modified) return undefined
  const specs = header
    .slice('bytes='.length)
    .split(',')
    .map((spec) => spec.trim())
    .filter(Boolean)
  const ranges = specs.map((spec): [number, number] => {
    const [, first, last] = /^(\d*)-(\d*)$/.exec(spec) ?? []
    if (!(first || last) || (first && last && Number(first) > Number(last)))
      throw new Refusal(400, 'The Range header is malformed. Write bytes=0-99, bytes=100- or bytes=-100.')
    if (!first) return [Math.max(0, size - Number(last)), size]
    return [Number(first), last ? Math.min(size, Number(last) + 1) : size]
  })
  // Some clients ask for a range of every file, even an empty one.
  if (size === 0 || ranges.length === 0) return undefined
  const range = ranges.find(([from, to]) => from < to)
  if (range !== undefined) return range
  throw new Refusal(416, `The range lies outside the content's ${size} bytes.`, {
    'content-range': `bytes */${size}`,
  })
}
