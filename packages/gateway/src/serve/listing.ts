import { formatBytes } from '@stowage/datastore-core/internal'
import type { Link } from '@stowage/unixfs'
import { isPlainName } from '@stowage/unixfs/internal'
import type { PlainResponse } from '../plain.js'
import type { Exchange } from './exchange.js'
import { entriesAt } from './nodes.js'
import { servePage, shownName } from './page.js'
import type { Found } from './resolve.js'
import { percentDecoded, percentEncoded } from './url-text.js'

const PAGE_ENTRIES = 500
/** Long names end a page early, since a slow client keeps the whole page in memory. */
const PAGE_LENGTH = 128 * 1024

/** A page begins after a name, so each costs the same. It reads no entry's block. */
export function serveListing(exchange: Exchange, found: Found): Promise<PlainResponse> {
  // `searchParams` would change a name that is not UTF-8.
  const cursor = /[?&]after=([^&]*)/.exec(exchange.url.search)?.[1]
  const after = cursor === undefined ? undefined : percentDecoded(cursor)

  return servePage(exchange, found, 'DirIndex', async () => {
    let [rows, count, last, hasMore] = ['', 0, '', false]
    for await (const link of (await entriesAt(exchange, found.cid)).entries(after)) {
      hasMore = count === PAGE_ENTRIES || rows.length > PAGE_LENGTH
      if (hasMore) break
      rows += rowOf(link)
      last = link.name
      count++
    }
    const pages = [
      after === undefined ? '' : '<a href="./">First page</a>',
      hasMore ? `<a rel="next" href="?after=${percentEncoded(last)}">Next page</a>` : '',
    ].join('')
    const downloads = found.isSite
      ? ''
      : '<a href="?format=tar">Download as tar</a><a href="?format=car">Download as CAR</a>'
    const entries = `${count} ${count === 1 ? 'entry' : 'entries'}${pages === '' ? '' : ' on this page'}`
    return `<p>${entries}${found.isSite ? '' : ` · <code>${found.cid}</code>`}</p>
<nav>${found.names.length === 0 ? '' : '<a href="../">Up</a>'}${downloads}${pages}</nav>
${count === 0 ? '' : `<table>\n<tr><th>Name</th><th>Size</th></tr>\n${rows}</table>`}
${pages === '' ? '' : `<nav>${pages}</nav>`}`
  })
}

/** No path leads to a name such as `..`, so that gets no link. */
function rowOf({ name, dagSize }: Link): string {
  const label = isPlainName(name)
    ? `<a href="./${percentEncoded(name)}">${shownName(name)}</a>`
    : `<span>${shownName(name)}</span>`
  return `<tr><td>${label}</td><td>${formatBytes(dagSize)}</td></tr>\n`
}
