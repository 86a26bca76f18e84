// The pages that the gateway makes itself. They have no script, and load nothing.
import { printable } from '@stowage/datastore-core/internal'
import type { PlainResponse } from '../plain.js'
import type { Exchange } from './exchange.js'
import { cacheControlOf, conditionally } from './representation.js'
import type { Found } from './resolve.js'
import { encodedPath } from './url-text.js'

/** Part of each page's `Etag`. Raise it when the pages change. */
const VERSION = 1
const POLICY =
  "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"

export const PAGE_HEADERS = {
  'content-type': 'text/html; charset=utf-8',
  'content-security-policy': POLICY,
  'x-content-type-options': 'nosniff',
}

const STYLE = `
:root{color-scheme:light dark;--faint:#59636e;--line:#d9dee4;--link:#0b5cad}
@media(prefers-color-scheme:dark){:root{--faint:#9ba5b0;--line:#343b44;--link:#7db9ff}}
body{font:1rem/1.4 system-ui,sans-serif;max-width:56rem;margin:0 auto;padding:1rem;overflow-wrap:anywhere}
h1{font-size:1.25rem;margin:.5rem 0}
a{color:var(--link);text-decoration:none}
a:hover{text-decoration:underline}
p,th,td+td{color:var(--faint);font-size:.875rem}
code{font:inherit;word-break:break-all}
table{width:100%;border-collapse:collapse}
th{text-align:left;font-weight:400}
tr{border-bottom:1px solid var(--line)}
td{padding:0}
td>*,th{padding:.7rem 0}
td>*{display:block;white-space:pre-wrap;unicode-bidi:isolate;overflow:hidden}
td+td,th+th{text-align:right;white-space:nowrap;padding-left:1rem}
nav{display:flex;flex-wrap:wrap;gap:0 1.5rem}
nav a{padding:.7rem 0}
pre{white-space:pre-wrap;border-top:1px solid var(--line);padding-top:1rem}`

export const escaped = (text: string): string =>
  text.replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`)

/** Control characters and bytes that are not UTF-8 are spelled out, so that no name can pass for another. */
export function shownName(name: string): string {
  const text = printable(name.length > 1024 ? `${name.slice(0, 1024)}…` : name)
  return escaped(text.trim() === '' ? `"${text}"` : text)
}

export function redirectToSlash(exchange: Exchange, found: Found): PlainResponse {
  const location = `${found.base}${encodedPath(found.names)}/${exchange.url.search}`
  return exchange.respond(301, { location, 'cache-control': cacheControlOf(exchange, found, true) })
}

/** `kind` begins the `Etag`. `content` gives the HTML beneath the heading. */
export function servePage(
  exchange: Exchange,
  found: Found,
  kind: string,
  content: () => Promise<string>,
): Promise<PlainResponse> {
  const etag = `"${kind}-${VERSION}_CID-${found.cid}"`
  return conditionally(exchange, found, { etag, isGenerated: true }, async (cacheHeaders) => {
    const headers = { ...cacheHeaders, ...PAGE_HEADERS }
    if (exchange.isHead) return exchange.respond(200, headers)
    return exchange.respond(200, headers, new TextEncoder().encode(pageOf(exchange, found, await content())))
  })
}

function pageOf({ url }: Exchange, { root, names, base, isSite }: Found, content: string): string {
  const labels = [isSite ? url.hostname : String(root).replace(/^(.{8}).+(.{6})$/, '$1…$2'), ...names].map(
    shownName,
  )
  const trail = labels.map((label, at) =>
    at === names.length
      ? `<bdi>${label}</bdi>`
      : `<a href="${escaped(base + encodedPath(names.slice(0, at)))}/"><bdi>${label}</bdi></a>`,
  )
  return documentOf(labels.join('/'), trail.join(' / '), content)
}

export function errorPage(status: number, message: string): string {
  const title = status === 404 ? 'Not found' : `Error ${status}`
  return documentOf(title, title, `<div>${escaped(message)}</div>`)
}

function documentOf(title: string, heading: string, content: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${title}</title>
<style>${STYLE}</style>
<h1>${heading}</h1>
${content}
</html>
`
}
