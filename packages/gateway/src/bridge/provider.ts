import { createHash } from 'node:crypto'
import { base58btc } from 'multiformats/bases/base58'
import type { GatewayOptions } from '../serve/options.js'

/** What begins a multihash of SHA-256. */
const SHA_256 = [0x12, 32]

/**
 * Over HTTP, a peer ID proves nothing and only tells providers apart, so it is made from the multiaddrs. The repo's own
 * would mix these up with those of its daemon.
 */
export function providerAt(addresses: string[]): GatewayOptions['provider'] {
  const digest = createHash('sha256').update(addresses.join()).digest()
  return { id: base58btc.baseEncode(Uint8Array.of(...SHA_256, ...digest)), addresses }
}
