// When a peer may give up its copy of a pin. These functions decide, and the settler gathers the facts for them.
import { isAllocatedTo, type Pin } from '../state/pin.js'
import type { Member } from '../state/roster.js'
import type { Report } from './tracker.js'

type Terms = Pick<Pin, 'direct' | 'min' | 'allocations'>
type Peer = Pick<Member, 'id' | 'ipfs'>

/**
 * The running peers whose copies can take the place of the copy on `leaver`. Each has a storage of its own: two peers
 * on one Kubo have one copy, which may be the very one that is about to go.
 */
export function witnessesOf<P extends Peer>(pin: Terms, running: P[], leaver: Peer | undefined): P[] {
  const storages = new Set([leaver?.ipfs.id])
  return running.filter(
    ({ id, ipfs }) =>
      id !== leaver?.id && isAllocatedTo(pin, id) && storages.size < storages.add(ipfs.id).size,
  )
}

/** Whether a peer has the pin in the right mode, and is neither giving it up nor mending it. */
export const isKeeping = (pin: Pick<Pin, 'direct'>, report: Report | undefined): boolean =>
  report?.status === 'pinned' && report.direct === pin.direct

export interface DropFacts {
  own: Peer
  /** The pin as the shared store has it now, after the check. */
  pin: Terms | undefined
  /** The members that are running and not leaving, and how many copies make the pin safe. */
  running: Peer[]
  quorum: number
  /** The pin as it was when the check began, and the peers that have hashed all of it since and still keep it. */
  checked: Terms
  confirmedBy: string[]
}

export function mayDrop({ own, pin, running, quorum, checked, confirmedBy }: DropFacts): boolean {
  if (pin === undefined) return true
  if (running.some(({ id }) => id === own.id) && isAllocatedTo(pin, own.id)) return false
  // Hashing takes long, and what it has shown holds only for the terms with which it began.
  if (
    pin.direct !== checked.direct ||
    pin.min !== checked.min ||
    `${pin.allocations}` !== `${checked.allocations}`
  )
    return false
  return witnessesOf(pin, running, own).filter(({ id }) => confirmedBy.includes(id)).length >= quorum
}
