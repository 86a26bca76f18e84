// The one call of the Delegated Routing V1 API by which Kubo finds who has a block.
import type { PlainResponse } from '../plain.js'
import type { Exchange } from './exchange.js'
import type { GatewayOptions } from './options.js'

const PROTOCOL = 'transport-ipfs-gateway-http'
const NDJSON = 'application/x-ndjson'

/** Names the provider, or nobody. */
export function serveProviders(exchange: Exchange, provider: GatewayOptions['provider']): PlainResponse {
  const filter = exchange.url.searchParams.get('filter-protocols')?.toLowerCase().split(',')
  const isWanted =
    provider !== undefined && (filter === undefined || filter.includes(PROTOCOL) || filter.join() === '')
  const records = isWanted
    ? [{ Schema: 'peer', ID: provider.id, Addrs: provider.addresses, Protocols: [PROTOCOL] }]
    : []
  const isLines = exchange.header('accept')?.includes(NDJSON)
  const text = isLines
    ? records.map((record) => `${JSON.stringify(record)}\n`).join('')
    : JSON.stringify({ Providers: records })
  const headers = {
    'content-type': isLines ? NDJSON : 'application/json',
    'cache-control': exchange.settings.isPrivate
      ? 'private, no-cache'
      : `public, max-age=${isWanted ? 300 : 15}`,
    vary: 'Accept',
  }
  return exchange.respond(200, headers, new TextEncoder().encode(text))
}
