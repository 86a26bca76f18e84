import { diagnosisOf, hasCode } from '@stowage/datastore-core/internal'
import type { Exchange } from './exchange.js'
import { Refusal } from './refusal.js'

/** The response to anything that was thrown. */
export function failureResponse(exchange: Exchange, error: unknown): Response {
  if (!(error instanceof Refusal)) exchange.report(error)
  const { status, message, headers } =
    error instanceof Refusal ? error : new Refusal(500, publicWordsOf(error))
  const onlyIfCached = /(^|,)\s*only-if-cached\s*(,|$)/.test(exchange.header('cache-control') ?? '')
  return exchange.respond(
    status === 404 && onlyIfCached ? 412 : status,
    {
      ...headers,
      'content-type': 'text/plain; charset=utf-8',
      'x-content-type-options': 'nosniff',
      'cache-control': 'no-store',
    },
    new TextEncoder().encode(`${message}\n`),
  )
}

/** Most messages name the repo's path or a store's address, which are not for clients. */
function publicWordsOf(error: unknown): string {
  if (hasCode(error, 'ERR_INVALID_UNIXFS')) return diagnosisOf(error).problem
  if (hasCode(error, 'ERR_DAMAGED_BLOCK')) return "This gateway's copy of a block is damaged."
  return 'The gateway has failed to answer. Its operator is told why.'
}
