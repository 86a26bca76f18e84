// What Stowage's own packages share. It is not public, and may change in any release.
export { ClusterClient } from './api/client.js'
export type { TokenJson } from './api/customer-routes.js'
export type { IdJson, PinInfoJson, PinJson } from './api/shapes.js'
export type { Usage } from './customers/customers.js'
export type { CustomerPin } from './customers/records.js'
export { isRunningPeers } from './peer/peer-lock.js'
export { remoteBlocks } from './reading/remote-blocks.js'
export type { Move } from './upkeep/rebalance.js'
