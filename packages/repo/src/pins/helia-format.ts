// What Helia keeps in a datastore: a record for each pin, and an entry for each pinned block.
import { type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import { decode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import { parsed } from './pin-format.js'

export const HELIA_PINS = new Key('/pin')
const PINNED_BLOCKS = new Key('/pinned-block')

export interface HeliaPin {
  cid: CID
  /** How many levels of links it keeps. */
  depth: number
  metadata: Record<string, unknown>
}

export async function* heliaPins(store: Datastore, options: AbortOptions): AsyncGenerator<HeliaPin> {
  for await (const { key, value } of store.query({ under: HELIA_PINS }, options)) {
    yield parsed(key, () => {
      const { depth, metadata = {} } = decode(value)
      if (!(depth >= 0)) throw new Error('it has no depth')
      return { cid: CID.parse(key.baseNamespace(), base36), depth, metadata }
    })
  }
}

export async function* heliaBlocks(store: Datastore, options: AbortOptions): AsyncGenerator<Uint8Array> {
  for await (const key of store.queryKeys({ under: PINNED_BLOCKS }, options))
    yield heliaBlockIn(key) as Uint8Array
}

/** The multihash that a key marks as pinned, if it is such a key. */
export function heliaBlockIn(key: Key): Uint8Array | undefined {
  return PINNED_BLOCKS.isAncestorOf(key) ? parsed(key, () => base36.decode(key.baseNamespace())) : undefined
}

export function heliaBlockKey(multihash: Uint8Array): Key {
  return new Key(`${PINNED_BLOCKS}/${base36.encode(multihash)}`)
}
