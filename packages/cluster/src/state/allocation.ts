// Which peers a pin goes to. These functions read no clock and keep no state.
import { EVERYWHERE, type Pin } from './pin.js'

export type AllocateBy = 'freespace' | 'pincount'

export type AllocationTerms = Pick<Pin, 'min' | 'max' | 'preferred' | 'allocations'>

/** A member that is not leaving. Of two that stand equal, the earlier in a list comes first. */
export interface Candidate {
  id: string
  isLost: boolean
  /** Whether it is running and takes new pins. */
  accepts: boolean
  freeSpace: number
  pins: number
  /** The pins that it has been given since it told the two figures above. */
  given: number
}

/**
 * The highest comes first. A pin's size is not known when it is allocated. Dividing by the pins given shares a burst
 * out in proportion to free space, so that no peer fills up before the others, whatever the sizes are.
 */
const PRIORITY: Record<AllocateBy, (peer: Candidate) => number> = {
  freespace: ({ freeSpace, given }) => freeSpace / (given + 1),
  pincount: ({ pins, given }) => -(pins + given),
}

/** Those of the ids whose peers are members, and not lost. */
export const servingOf = (ids: string[], peers: Candidate[]): string[] =>
  ids.filter((id) => peers.some((peer) => peer.id === id && !peer.isLost))

/**
 * Keeps the peers that serve, and fills up to the maximum if one is lost or there are too few. With `fills`, it always
 * does, and a preferred peer takes the place of one that serves. The result is sorted.
 */
export function allocate(
  { min, max, preferred, allocations }: AllocationTerms,
  peers: Candidate[],
  by: AllocateBy,
  fills = false,
): string[] {
  if (min === EVERYWHERE) return []
  const serving = servingOf(allocations, peers)
  const isSound = serving.length >= min && serving.length === allocations.length
  const others = isSound && !fills ? [] : ranked(peers, preferred, by)
  const first = preferred.filter((id) => serving.includes(id) || (fills && others.includes(id)))
  // A lost peer stays allocated until another can replace it, so that the pin's status shows the missing copy.
  const members = allocations.filter((id) => peers.some((peer) => peer.id === id))
  return [...new Set([...first, ...serving, ...others, ...members])].slice(0, max).sort()
}

function ranked(peers: Candidate[], preferred: string[], by: AllocateBy): string[] {
  const ids = peers
    .filter(({ accepts }) => accepts)
    .sort((a, b) => PRIORITY[by](b) - PRIORITY[by](a))
    .map(({ id }) => id)
  return [...preferred.filter((id) => ids.includes(id)), ...ids]
}
