import type { BlockFormats } from '@stowage/dag'
import { cidOf, copyCheck } from '@stowage/dag/internal'
import type { Advice } from '@stowage/datastore-core/internal'
import type { Pair } from '@stowage/interface-datastore'
import type { MoveOptions } from './copy.js'

export type PairCheck = (pair: Pair) => Promise<void>

const REPAIR: Advice[] = [
  'Nothing has been removed. Put the block again to repair it.',
  { kind: 'setAside', text: ', or have verify() set it aside.' },
  'Then try again.',
]

/** Rejects a block whose bytes have another hash. `place` and `advice` go into the error. */
export function blockCheck(
  formats: BlockFormats,
  place: string,
  { onUnchecked }: MoveOptions,
  advice = REPAIR,
): PairCheck {
  const check = copyCheck(formats, place, advice, onUnchecked)
  return async ({ key, value }) => {
    const cid = cidOf(key)
    if (cid !== undefined) await check(cid, value)
  }
}
