// Which pins to move so that each peer has its share. These functions read no clock and no store.
import type { Pin } from '../state/pin.js'

type Placed = Pick<Pin, 'allocations' | 'preferred'>

/** A peer, and the pins that are allocated to it. */
export interface Load {
  id: string
  /** Shares are in proportion to it. */
  weight: number
  /** A peer that does not may only give pins up. */
  accepts: boolean
  pins: number
  /** Those of its pins for which it was named. They stay. */
  named: number
}

/** By peer: how many pins it has above its share, or below it if negative. */
export type Surplus = Map<string, number>

/** A pin that is everywhere has no allocations, and one on a peer that is leaving is for the leader to move. */
const takesPart = ({ allocations }: Placed, isKnown: (id: string) => boolean): boolean =>
  allocations.length > 0 && allocations.every(isKnown)

/** Adds a pin to the loads of its peers, and returns whether it has. */
export function count(pin: Placed, loads: Load[]): boolean {
  if (!takesPart(pin, (id) => loads.some((load) => load.id === id))) return false
  for (const load of loads.filter(({ id }) => pin.allocations.includes(id))) {
    load.pins++
    if (pin.preferred.includes(load.id)) load.named++
  }
  return true
}

/**
 * Deals all copies out afresh, each to the peer that has the fewest for its weight. Of two that stand equal it goes to
 * one that has it now, so a cluster that is as even as it can be has no surplus. `pins` is how many were counted.
 */
export function surplusOf(loads: Load[], pins: number): Surplus {
  const shares = loads.map((load) => ({ ...load, share: load.named, most: load.accepts ? pins : load.pins }))
  type Share = (typeof shares)[number]
  const fill = ({ share, weight }: Share): number => (share + 0.5) / weight
  const comesBefore = (a: Share, b: Share): boolean =>
    fill(a) === fill(b) ? a.share < a.pins && b.share >= b.pins : fill(a) < fill(b)
  for (let left = loads.reduce((sum, load) => sum + load.pins - load.named, 0); left > 0; left--) {
    let next: Share | undefined
    for (const one of shares) if (one.share < one.most && (!next || comesBefore(one, next))) next = one
    ;(next as Share).share++
  }
  return new Map(shares.map(({ id, pins, share }) => [id, pins - share]))
}

/**
 * A pin's new peers, sorted, and as many as before. Each copy that moves goes from a peer above its share to one below,
 * and is taken off `surplus`. So no peer both gives and takes, and a pin that cannot move now cannot move later.
 */
export function moved(pin: Placed, surplus: Surplus): string[] {
  const peers = new Set(pin.allocations)
  const of = (id: string): number => surplus.get(id) as number
  if (!takesPart(pin, (id) => surplus.has(id))) return [...peers].sort()
  const givers = [...peers].filter((id) => of(id) > 0 && !pin.preferred.includes(id))
  const takers = [...surplus.keys()].filter((id) => of(id) < 0 && !peers.has(id))
  takers.sort((a, b) => of(a) - of(b))
  for (const [at, giver] of givers.sort((a, b) => of(b) - of(a)).entries()) {
    const taker = takers[at]
    if (taker === undefined) break
    surplus.set(giver, of(giver) - 1).set(taker, of(taker) + 1)
    peers.add(taker).delete(giver)
  }
  return [...peers].sort()
}
