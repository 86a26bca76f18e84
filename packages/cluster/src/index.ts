export { type ServeOptions, type Service, serve } from '@stowage/kv-service'
export type { PeerOptions } from './peer/options.js'
export { type Peer, startPeer } from './peer/start-peer.js'
export { readPeerConfig, readServeConfig } from './read-config.js'
