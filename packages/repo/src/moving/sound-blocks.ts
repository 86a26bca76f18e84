import type { Pair } from '@stowage/interface-datastore'
import { cidOf } from '../block-keys.js'
import type { Hashes } from '../dag/hashes.js'
import { DamagedBlockError } from '../errors.js'
import type { MoveOptions } from './copy.js'

export type PairCheck = (pair: Pair) => Promise<void>

const REPAIR =
  'Nothing has been removed. Put the block again to repair it, or have verify() set it aside, and then try again.'

/** Rejects a block whose bytes have another hash. `place` and `advice` go into the error. */
export function blockCheck(
  hashes: Hashes,
  place: string,
  { onUnchecked }: MoveOptions,
  advice = REPAIR,
): PairCheck {
  return async ({ key, value }) => {
    const cid = cidOf(key)
    if (cid === undefined) return
    const isSound = await hashes.match(cid.multihash, value)
    if (isSound === undefined) onUnchecked?.(cid)
    else if (!isSound)
      throw new DamagedBlockError(
        `Block ${cid} in ${place} is damaged: its bytes have another hash. ${advice}`,
      )
  }
}
