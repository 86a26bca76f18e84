// The keys under which Helia notes each block that it has pinned.
import { Key } from '@stowage/interface-datastore'
import { base36 } from 'multiformats/bases/base36'

export const HELIA_BLOCKS = new Key('/pinned-block')

export const heliaBlockKey = (multihash: Uint8Array): Key =>
  new Key(`${HELIA_BLOCKS}/${base36.encode(multihash)}`)

/** The multihash that a key marks as pinned, if it is such a key. Throws if it is malformed. */
export function heliaBlockIn(key: Key): Uint8Array | undefined {
  return HELIA_BLOCKS.isAncestorOf(key) ? base36.decode(key.baseNamespace()) : undefined
}
