import { setTimeout as sleep } from 'node:timers/promises'
import type { BaseDatastore } from '@stowage/datastore-core'
import { onEach, slices } from '@stowage/datastore-core/internal'
import type { ChangeWatcher } from '../state/change-watcher.js'
import { keptByRequests, type Pin, type PinRequest, withoutRequests } from '../state/pin.js'
import type { PinSet } from '../state/pin-set.js'
import { keyIn, PEERS, update } from '../state/records.js'
import type { Member, Roster } from '../state/roster.js'
import type { EventLog } from '../upkeep/event-log.js'
import type { PeerClients } from './peer-clients.js'
import { Tasks } from './tasks.js'

const TICK = 200
/** The pin set gathers these into a few transactions, which are then in flight together. */
const PINS_AT_ONCE = 1000
const RELIST_ON = ['gap', 'member', 'arrival', 'silence'] as const

interface Parts {
  /** `store` and `pinSet` are fenced by the leader's lock, so their writes fail once this peer no longer leads. */
  store: BaseDatastore
  pinSet: PinSet
  roster: Roster
  watcher: ChangeWatcher
  peerClients: PeerClients
  events: EventLog
}

/**
 * The work of the one peer that leads: it moves the pins of lost peers, and ends those that have expired or been
 * replaced. It lists the pin set when it begins and when the peers change, and otherwise follows the changes that the
 * watcher reports.
 */
export class Leader {
  readonly #parts: Parts
  /** The pins to look at now. */
  readonly #due = new Set<string>()
  /** When pins expire, in milliseconds since 1970. */
  readonly #expiries = new Map<string, number>()
  /** The pins for which too few peers can be found. */
  readonly #short = new Set<string>()
  /** During a listing, the pins that the watcher has reported. The listing may have them as they were before. */
  #changed: Set<string> | undefined
  /** Ending a replaced request waits for peers to hash a DAG, so it runs apart from the main loop. */
  readonly #replacements = new Tasks((cid, _task, signal) => this.#endReplaced(cid, signal))
  #nextExpiry = Infinity
  #listedFor: string | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Ends only by rejecting. */
  async run(signal: AbortSignal): Promise<never> {
    const { watcher, roster, events } = this.#parts
    const onPin = (cid: string, pin: Pin | undefined): void => {
      this.#changed?.add(cid)
      this.#note(cid, pin)
    }
    let wake = (): void => {}
    // The roster can change and change back between two reads of its fingerprint.
    const relist = (): void => {
      this.#listedFor = undefined
      wake()
    }
    watcher.on('pin', onPin)
    for (const event of RELIST_ON) watcher.on(event, relist)
    try {
      for (;;) {
        const woken = new Promise<void>((resolve) => {
          wake = resolve
        })
        if (this.#listedFor !== roster.fingerprint) await this.#list(signal)
        if (this.#nextExpiry <= Date.now()) this.#noteExpired()
        await this.#maintainDue(signal)
        if (this.#listedFor === roster.fingerprint) events.setShortfall(this.#short)
        await this.#forgetDeparted(signal)
        await Promise.race([woken, sleep(TICK, undefined, { signal })])
      }
    } finally {
      events.forgetShortfall()
      watcher.off('pin', onPin)
      for (const event of RELIST_ON) watcher.off(event, relist)
      await this.#replacements.close()
    }
  }

  async #list(signal: AbortSignal): Promise<void> {
    const { roster, pinSet } = this.#parts
    this.#listedFor = roster.fingerprint
    this.#short.clear()
    this.#changed = new Set()
    for await (const pin of pinSet.list({ signal })) {
      if (!this.#changed.has(pin.cid)) this.#note(pin.cid, pin)
      if (this.#due.size >= PINS_AT_ONCE) await this.#maintainDue(signal)
    }
    this.#changed = undefined
  }

  #note(cid: string, pin: Pin | undefined): void {
    const { roster } = this.#parts
    this.#short.delete(cid)
    if (pin === undefined) return void this.#expiries.delete(cid)
    if (pin.requests.some(({ replacedBy }) => replacedBy)) this.#replacements.add(cid, 'background')
    const allocations = roster.allocate(pin)
    if (String(allocations) !== String(pin.allocations)) this.#due.add(cid)
    if (roster.isShort(pin.min, allocations)) this.#short.add(cid)
    this.#noteExpiry(pin)
  }

  #noteExpiry({ cid, expiresAt }: Pin): void {
    if (expiresAt === undefined) return
    this.#expiries.set(cid, Math.min(expiresAt, this.#expiries.get(cid) ?? Infinity))
    this.#nextExpiry = Math.min(this.#nextExpiry, expiresAt)
  }

  #noteExpired(): void {
    const now = Date.now()
    this.#nextExpiry = Infinity
    for (const [cid, time] of this.#expiries) {
      if (time > now) this.#nextExpiry = Math.min(this.#nextExpiry, time)
      else if (this.#expiries.delete(cid)) this.#due.add(cid)
    }
  }

  async #maintainDue(signal: AbortSignal): Promise<void> {
    const due = [...this.#due]
    this.#due.clear()
    for (const some of slices(due, PINS_AT_ONCE)) await onEach(some, (cid) => this.#maintain(cid, signal))
  }

  /** Resolves to whether the pin has no replaced request left. */
  async #endReplaced(cid: string, signal: AbortSignal): Promise<boolean> {
    const { pinSet, peerClients } = this.#parts
    const requests = (await pinSet.get(cid, { signal }))?.requests ?? []
    let isDone = true
    for (const next of new Set(requests.flatMap(({ replacedBy }) => replacedBy ?? []))) {
      const successor = await pinSet.get(next, { signal })
      if (successor !== undefined && !(await peerClients.confirm(successor, undefined, { signal }))) {
        isDone = false
        continue
      }
      // One that has been replaced since the check began needs a check of its own.
      const ends = ({ id, replacedBy }: PinRequest): boolean =>
        replacedBy === next && requests.some((seen) => seen.id === id && seen.replacedBy === next)
      await pinSet.update(cid, (pin) => (pin?.requests.some(ends) ? withoutRequests(pin, ends) : pin), {
        signal,
      })
    }
    return isDone
  }

  async #maintain(cid: string, signal: AbortSignal): Promise<void> {
    const { pinSet, roster, events } = this.#parts
    let before: string[] | undefined
    const maintained = (found: Pin | undefined): Pin | undefined => {
      let pin = found
      if (pin !== undefined && (pin.expiresAt ?? Infinity) <= Date.now()) pin = keptByRequests(pin)
      if (pin === undefined) return undefined
      const allocations = roster.allocate(pin)
      roster.noteGiven(pin.allocations, allocations)
      if (String(allocations) === String(pin.allocations)) return pin
      before = pin.allocations
      return { ...pin, allocations }
    }
    const pin = await pinSet.update(cid, maintained, { signal })
    if (pin === undefined) return
    if (before !== undefined && pin.allocations.some((id) => !before?.includes(id)))
      events.pin('reallocated', cid)
    // The watcher reports a pin that was written. One that was not may have come due for an expiry that it had earlier.
    this.#noteExpiry(pin)
  }

  /** A removed peer that is not running cannot take its own record away. */
  async #forgetDeparted(signal: AbortSignal): Promise<void> {
    const { store, roster } = this.#parts
    for (const { id, isLeaving } of [...roster.members.values()]) {
      if (!isLeaving || !roster.isSilent(id)) continue
      await update<Member>(store, keyIn(PEERS, id), (member) => (member?.isLeaving ? undefined : member), {
        signal,
      })
    }
  }
}
