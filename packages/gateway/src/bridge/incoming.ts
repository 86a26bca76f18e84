import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import type { PlainRequest } from '../plain.js'

export type Incoming = IncomingMessage | Http2ServerRequest

/** With any other character, a `Host` header could change the URL's path. */
const HOST = /^[\w.:[\]-]+$/
/** Node gives each byte of a target as one character, and a URL would change these. */
const RAW_BYTES = /[\\\x80-\xff]/g

/** A `Request` can have none of these. */
const FORBIDDEN_METHOD = /^(CONNECT|TRAC[EK])$/i

/** `undefined` if the request is one that a `Request` cannot stand for. */
export function requestOf(incoming: Incoming, signal: AbortSignal): PlainRequest | undefined {
  const { method = 'GET', headers } = incoming
  const url = urlOf(incoming)
  if (url === undefined || url.username !== '' || url.password !== '' || FORBIDDEN_METHOD.test(method))
    return undefined
  let made: Request | undefined
  return {
    method,
    url,
    signal,
    header: (name) => headers[name]?.toString(),
    standard() {
      const body = method === 'GET' || method === 'HEAD' ? null : incoming
      made ??= new Request(url, { method, headers: headersOf(incoming), signal, body, duplex: 'half' })
      return made
    },
  }
}

function headersOf({ rawHeaders }: Incoming): Array<[string, string]> {
  const headers: Array<[string, string]> = []
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at] as string
    if (!name.startsWith(':')) headers.push([name, rawHeaders[at + 1] as string])
  }
  return headers
}

function urlOf({ url = '', headers, socket }: Incoming): URL | undefined {
  const target = url.replace(RAW_BYTES, (byte) => `%${byte.charCodeAt(0).toString(16)}`)
  const host = String(headers[':authority'] ?? headers.host ?? 'localhost')
  const isAbsolute = /^https?:\/\//i.test(target)
  if (!isAbsolute && !(target.startsWith('/') && HOST.test(host))) return undefined
  const scheme = (socket as { encrypted?: boolean }).encrypted ? 'https' : 'http'
  try {
    return new URL(isAbsolute ? target : `${scheme}://${host}${target}`)
  } catch {
    return undefined
  }
}
