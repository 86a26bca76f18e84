import { hasCode, onEach, quote } from '@stowage/datastore-core/internal'
import { ConflictError } from '@stowage/interface-datastore'
import type { Parts } from '../peer/parts.js'
import type { Pin } from '../state/pin.js'
import { PinSet } from '../state/pin-set.js'
import { count, type Load, moved, surplusOf } from './rebalance-plan.js'

const MOVES_AT_ONCE = 1000

/** A pin whose allocations change, with the ids of the peers that it leaves and of those that it goes to. */
export interface Move {
  cid: string
  from: string[]
  to: string[]
}

interface Planned extends Pick<Pin, 'cid' | 'allocations'> {
  next: string[]
}

/** Spreads the pins over the peers again, and yields each move once it is made. It changes only allocations. */
export async function* rebalance(
  parts: Parts,
  { dryRun, signal }: { dryRun: boolean; signal: AbortSignal },
): AsyncGenerator<Move> {
  const { etcd, peerTimeout } = parts.settings
  if (etcd === undefined) return
  if (dryRun) {
    for await (const group of plan(parts, signal)) yield* group.map(moveOf)
    return
  }
  // Two runs at once would each move a whole surplus.
  const lock = await etcd.locks.acquire('rebalance', { ttl: peerTimeout, wait: 0, signal }).catch((cause) => {
    if (!hasCode(cause, 'ERR_LOCK_EXISTS')) throw cause
    throw new ConflictError('The pins are being rebalanced already. Wait until that has ended.', { cause })
  })
  try {
    const pinSet = new PinSet(etcd.fencedBy(lock), parts.clusterId)
    for await (const group of plan(parts, signal)) {
      // Without the signal, so that no write is still in flight when the lock is released.
      const pins = await onEach(group, (one) => pinSet.update(one.cid, (pin) => applied(one, pin)))
      yield* group.filter(({ next }, at) => String(pins[at]?.allocations) === String(next)).map(moveOf)
    }
  } finally {
    // If etcd cannot be told, the lease runs out.
    await Promise.allSettled([lock.release()])
  }
}

/** Lists the pin set twice: to count each peer's pins, and then to choose those that move. */
async function* plan(parts: Parts, signal: AbortSignal): AsyncGenerator<Planned[]> {
  const { pinSet, roster } = parts
  const [{ fingerprint }, loads] = [roster, emptyLoads(parts)]
  const whileAsPlanned = (group: Planned[]): Planned[] => {
    if (roster.fingerprint === fingerprint) return group
    throw new ConflictError(
      'A peer has come, gone or filled up, so the rebalancing has stopped. Run it again.',
    )
  }
  let pins = 0
  for await (const pin of pinSet.list({ signal })) if (count(pin, loads)) pins++
  const surplus = surplusOf(loads, pins)
  const group: Planned[] = []
  for await (const pin of pinSet.list({ signal })) {
    if ([...surplus.values()].every((over) => over === 0)) break
    const [{ cid, allocations }, next] = [pin, moved(pin, surplus)]
    if (next.every((id) => allocations.includes(id))) continue
    if (group.push({ cid, allocations, next }) === MOVES_AT_ONCE) yield whileAsPlanned(group.splice(0))
  }
  yield whileAsPlanned(group)
}

/** Free space is no measure for a share: it changes with each move, and grows only after a GC. Capacity stays. */
function emptyLoads({ roster, settings }: Parts): Load[] {
  return roster.staying.map(({ id, name }) => {
    const { accepts, capacity } = roster.heartbeats.get(id) ?? {}
    if (accepts === undefined)
      throw new ConflictError(
        `Peer ${quote(name)} is not running. Start it or remove it, and then rebalance.`,
      )
    const weight = settings.allocateBy === 'pincount' ? 1 : capacity
    if (weight === undefined)
      throw new ConflictError(
        `Peer ${quote(name)} has not told its capacity. Set its Datastore.StorageMax, or upgrade it, and then rebalance.`,
      )
    return { id, weight, accepts, pins: 0, named: 0 }
  })
}

/** A pin that has been removed, moved or given to named peers since it was listed is left as it is. */
function applied(planned: Planned, pin: Pin | undefined): Pin | undefined {
  if (pin === undefined || String(pin.allocations) !== String(planned.allocations)) return pin
  const isNamed = moveOf(planned).from.some((id) => pin.preferred.includes(id))
  return isNamed ? pin : { ...pin, allocations: planned.next }
}

const moveOf = ({ cid, allocations, next }: Planned): Move => ({
  cid,
  from: allocations.filter((id) => !next.includes(id)),
  to: next.filter((id) => !allocations.includes(id)),
})
