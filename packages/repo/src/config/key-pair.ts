import { generateKeyPairSync } from 'node:crypto'

/** An ed25519 pair, as PKCS #8 and SPKI in DER. Web Crypto would print a warning on early versions of Node 20. */
export async function newKeyPair(): Promise<{ privateKey: Uint8Array; publicKey: Uint8Array }> {
  return generateKeyPairSync('ed25519', {
    privateKeyEncoding: { type: 'pkcs8', format: 'der' },
    publicKeyEncoding: { type: 'spki', format: 'der' },
  })
}
