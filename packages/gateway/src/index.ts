export { gateway } from './serve/gateway.js'
export type { GatewayOptions, GatewaySource } from './serve/options.js'
