// What Stowage's own packages share. It is not public, and may change in any release.

export { providerAt } from './bridge/provider.js'
export { type Fetcher, fetcherFrom } from './fetch/fetcher.js'
export { Link } from './fetch/link.js'
export type { FetchTarget } from './fetch/local-blocks.js'
export { type Address as GatewayAddress, addressOf as gatewayAt } from './fetch/options.js'
export { freeingGateway, scopedGateway } from './serve/gateway.js'
export { Refusal } from './serve/refusal.js'
export { MissingBlock } from './serve/served-blocks.js'
