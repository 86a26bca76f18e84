/** A family of hash functions, which differ in the size of their digests. */
export type Algorithm = 'sha3' | 'shake256' | 'keccak' | 'blake2b' | 'blake2s' | 'blake3' | 'doubleSha256'

export type HashFunction = (bytes: Uint8Array) => Uint8Array | Promise<Uint8Array>
