import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'

export type Incoming = IncomingMessage | Http2ServerRequest

/** With any other character, a `Host` header could change the URL's path. */
const HOST = /^[\w.:[\]-]+$/
/** Node gives each byte of a target as one character, and a URL would change these. */
const RAW_BYTES = /[\\\x80-\xff]/g

/** Throws if the request is one that a `Request` cannot stand for. */
export function requestOf(incoming: Incoming, signal: AbortSignal): Request {
  const { method = 'GET', rawHeaders } = incoming
  const headers: Array<[string, string]> = []
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at] as string
    if (!name.startsWith(':')) headers.push([name, rawHeaders[at + 1] as string])
  }
  const body = method === 'GET' || method === 'HEAD' ? null : incoming
  return new Request(urlOf(incoming), { method, headers, signal, body, duplex: 'half' })
}

function urlOf({ url = '', headers, socket }: Incoming): string {
  const target = url.replace(RAW_BYTES, (byte) => `%${byte.charCodeAt(0).toString(16)}`)
  if (/^https?:\/\//i.test(target)) return target
  const host = String(headers[':authority'] ?? headers.host ?? 'localhost')
  if (!target.startsWith('/') || !HOST.test(host)) throw new TypeError('The host or the path is malformed.')
  return `${(socket as { encrypted?: boolean }).encrypted ? 'https' : 'http'}://${host}${target}`
}
