import { LimitExceededError } from '@stowage/interface-datastore'

/** The largest block that IPFS nodes exchange. */
export const MAX_BLOCK_BYTES = 2 * 1024 * 1024
/** Leaves room for a leaf's envelope, as Kubo does. */
export const MAX_CHUNK_BYTES = MAX_BLOCK_BYTES - 256
const MAX_DEPTH = 1024
/** How many times what its blocks hold a DAG may stand for. */
export const DEFAULT_MAX_EXPANSION = 100
/** Every DAG counts as holding this much, so that a small one may repeat itself freely. */
export const LEAST_HELD = { entries: 10_000, bytes: 10 ** 9 }

/** For directories within directories, and the nodes of a file. */
export function checkDepth(depth: number, what: () => string): void {
  if (depth > MAX_DEPTH)
    throw new LimitExceededError(`${what()} is nested more than ${MAX_DEPTH} levels deep.`)
}
