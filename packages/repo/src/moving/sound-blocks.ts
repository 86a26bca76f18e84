import type { BlockFormats } from '@stowage/dag'
import { cidOf, copyCheck } from '@stowage/dag/internal'
import type { Advice } from '@stowage/datastore-core/internal'
import type { Pair } from '@stowage/interface-datastore'
import { isReadOnlyKind, type Leaf } from '../stores/store-kinds.js'
import type { MoveOptions } from './copy.js'

export type PairCheck = (pair: Pair) => Promise<void>

const REPAIR: Advice[] = [
  'Nothing has been removed. Put the block again to repair it.',
  { kind: 'setAside', text: ', or have verify() set it aside.' },
  'Then try again.',
]

const REPAIR_WITH_KUBO: Advice[] = [
  'Nothing has been removed. Only Kubo can change this repo: ipfs repo verify --drop deletes each damaged block for good.',
  'Then try again, and add the lost data again.',
]

/** What to do about a damaged block in a repo with these stores. */
export const repairIn = (leaves: Map<string, Leaf>): Advice[] =>
  [...leaves.values()].some(isReadOnlyKind) ? REPAIR_WITH_KUBO : REPAIR

/** Rejects a block whose bytes have another hash. `place` and `advice` go into the error. */
export function blockCheck(
  formats: BlockFormats,
  place: string,
  { onUnchecked }: MoveOptions,
  advice: Advice[],
): PairCheck {
  const check = copyCheck(formats, place, advice, onUnchecked)
  return async ({ key, value }) => {
    const cid = cidOf(key)
    if (cid !== undefined) await check(cid, value)
  }
}
