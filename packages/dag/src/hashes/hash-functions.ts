// Node's own where it has one, and otherwise WebAssembly, which is several times as fast as JavaScript.
import { createHash } from 'node:crypto'
import type { Algorithm, HashFunction } from './algorithm.js'

/** `size` is in bytes. */
export function hashFunction(algorithm: Algorithm, size: number): HashFunction {
  if (algorithm === 'sha3') return inNode(`sha3-${8 * size}`)
  if (algorithm === 'shake256') return inNode('shake256', { outputLength: size })
  if (algorithm === 'doubleSha256') return (bytes) => inNode('sha256')(inNode('sha256')(bytes))
  let instance: Promise<HashFunction> | undefined
  return async (bytes) => {
    instance ??= inWasm(algorithm, size)
    return (await instance)(bytes)
  }
}

const inNode =
  (name: string, options?: { outputLength: number }) =>
  (bytes: Uint8Array): Uint8Array =>
    new Uint8Array(createHash(name, options).update(bytes).digest())

/** One instance serves all calls, since each runs without a pause. */
async function inWasm(algorithm: 'keccak' | `blake${'2b' | '2s' | 3}`, size: number): Promise<HashFunction> {
  const { createKeccak, createBLAKE2b, createBLAKE2s, createBLAKE3 } = await import('hash-wasm')
  const create = {
    keccak: createKeccak,
    blake2b: createBLAKE2b,
    blake2s: createBLAKE2s,
    blake3: createBLAKE3,
  }
  const state = await create[algorithm]((8 * size) as 256)
  return (bytes) => state.init().update(bytes).digest('binary')
}
