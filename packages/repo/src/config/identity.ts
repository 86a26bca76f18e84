import { base58btc } from 'multiformats/bases/base58'
import { base64pad } from 'multiformats/bases/base64'
import { identity } from 'multiformats/hashes/identity'
import { newKeyPair } from './key-pair.js'

const ED25519_KEY_BYTES = 32

/** libp2p's protobuf for a key: field 1 is the type (1 for ed25519), and field 2 the bytes. */
function keyMessage(bytes: Uint8Array): Uint8Array {
  return Uint8Array.of(0x08, 0x01, 0x12, bytes.length, ...bytes)
}

/** A new ed25519 identity in the form of Kubo's config. */
export async function newIdentity(): Promise<{ PeerID: string; PrivKey: string }> {
  const pair = await newKeyPair()
  // Both encodings end in the raw key.
  const seed = pair.privateKey.subarray(-ED25519_KEY_BYTES)
  const publicKey = pair.publicKey.subarray(-ED25519_KEY_BYTES)
  return {
    PeerID: base58btc.baseEncode(identity.digest(keyMessage(publicKey)).bytes),
    PrivKey: base64pad.baseEncode(keyMessage(Uint8Array.of(...seed, ...publicKey))),
  }
}
