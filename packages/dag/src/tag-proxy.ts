// How to know the CID of the pin that keeps a repo's tag. Lists of pins from Kubo have such CIDs too.
import * as dagCbor from '@ipld/dag-cbor'
import type { CID } from 'multiformats/cid'
import { identity } from 'multiformats/hashes/identity'

export const PROXY_NONCE_BYTES = 12
/** How a proxy's block begins: the list `["stowage-tag", nonce, link]`. */
export const PROXY_START: Uint8Array = dagCbor
  .encode(['stowage-tag', new Uint8Array(PROXY_NONCE_BYTES), 0])
  .subarray(0, -PROXY_NONCE_BYTES - 1)

export const isTagProxy = (cid: CID): boolean =>
  cid.multihash.code === identity.code &&
  cid.code === dagCbor.code &&
  PROXY_START.every((byte, at) => cid.multihash.digest[at] === byte)
