// What Helia keeps in a datastore: a record for each pin, and an entry for each pinned block.
import { HELIA_BLOCKS, heliaBlockIn } from '@stowage/dag/internal'
import { type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import { decode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import { parsed } from './pin-format.js'

export const HELIA_PINS = new Key('/pin')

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
  for await (const key of store.queryKeys({ under: HELIA_BLOCKS }, options))
    yield parsed(key, () => heliaBlockIn(key) as Uint8Array)
}
