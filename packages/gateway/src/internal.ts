// What Stowage's own packages share. It is not public, and may change in any release.
export { freeingGateway } from './serve/gateway.js'
