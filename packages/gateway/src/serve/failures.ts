import { diagnosisOf, hasCode } from '@stowage/datastore-core/internal'
import type { PlainResponse } from '../plain.js'
import type { Exchange } from './exchange.js'
import { errorPage, PAGE_HEADERS } from './page.js'
import { Refusal } from './refusal.js'

const TEXT_HEADERS = { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff' }

/** The response to anything that was thrown. */
export function failureResponse(exchange: Exchange, error: unknown): PlainResponse {
  if (!(error instanceof Refusal) || error.cause !== undefined) exchange.report(error)
  const { status, message, headers } =
    error instanceof Refusal ? error : new Refusal(500, publicWordsOf(error))
  const onlyIfCached = /(^|,)\s*only-if-cached\s*(,|$)/.test(exchange.header('cache-control') ?? '')
  const shown = status === 404 && onlyIfCached ? 412 : status
  // A phone shows plain text too small to read.
  const isPage = exchange.header('accept')?.includes('text/html')
  return exchange.respond(
    shown,
    { ...headers, ...(isPage ? PAGE_HEADERS : TEXT_HEADERS), 'cache-control': 'no-store' },
    new TextEncoder().encode(isPage ? errorPage(shown, message) : `${message}\n`),
  )
}

/** Most messages name the repo's path or a store's address, which are not for clients. */
function publicWordsOf(error: unknown): string {
  if (hasCode(error, 'ERR_INVALID_UNIXFS')) return diagnosisOf(error).problem
  if (hasCode(error, 'ERR_DAMAGED_BLOCK')) return "This gateway's copy of a block is damaged."
  return 'The gateway has failed to answer. Its operator is told why.'
}
