// Plain JavaScript, since a page's security policy may forbid WebAssembly.
import { blake2b, blake2s } from '@noble/hashes/blake2.js'
import { blake3 } from '@noble/hashes/blake3.js'
import { sha256 } from '@noble/hashes/sha2.js'
import { Keccak, shake256 } from '@noble/hashes/sha3.js'
import type { Algorithm, HashFunction } from './algorithm.js'

/** SHA-3 and Keccak differ only in the first byte of their padding. */
const PADDING = { sha3: 0x06, keccak: 0x01 }
const STATE_BYTES = 200

/** `size` is in bytes. */
export function hashFunction(algorithm: Algorithm, size: number): HashFunction {
  if (algorithm === 'doubleSha256') return (bytes) => sha256(sha256(bytes))
  if (algorithm === 'sha3' || algorithm === 'keccak')
    return (bytes) => new Keccak(STATE_BYTES - 2 * size, PADDING[algorithm], size).update(bytes).digest()
  const hash = { blake2b, blake2s, blake3, shake256 }[algorithm]
  return (bytes) => hash(bytes, { dkLen: size })
}
