export { readServeConfig, type ServeOptions, type Service, serve } from '@stowage/kv-service'
export { readPeerConfig } from './peer/config.js'
export type { PeerOptions } from './peer/options.js'
export { type Peer, startPeer } from './peer/start-peer.js'
