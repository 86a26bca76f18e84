import type { EventEmitter } from 'node:events'
import type { BlockFormats } from '@stowage/dag'
import { hasCode, WriteOrder } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { Block } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import type { Sources } from '../copying/sources.js'
import type { Customers } from '../customers/customers.js'
import type { Pin } from '../state/pin.js'
import type { PinSet } from '../state/pin-set.js'
import type { Roster } from '../state/roster.js'
import type { Copies } from '../storage/copies.js'
import { keep, type Supply } from '../storage/keep.js'
import { keepTogether } from '../storage/keep-together.js'
import type { Storage } from '../storage/storage.js'
import { mayDrop } from './drop-rules.js'
import type { PeerClients } from './peer-clients.js'
import type { Task } from './tasks.js'

export interface SettlerParts {
  id: string
  pinSet: PinSet
  roster: Roster
  peerClients: PeerClients
  sources: Sources
  customers: Customers
  storage: Storage
  copies: Copies
  formats: BlockFormats
}

/** The customer is told of this. It is no fault for the operator to hear of. */
class OverQuotaError extends Error {}

export interface CopyEvents {
  /** Blocks of a copy that was pinned here were missing or damaged, and it is whole again. */
  mended: [cid: string]
  /** An attempt to make or mend a copy has failed. It will be tried again. */
  failed: [cid: string, error: Error]
}

/**
 * Makes and drops one peer's copies, one step at a time for each CID. Each step reads its pin afresh, so the last intent
 * wins, and without an answer from the shared store nothing is unpinned.
 */
export class Settler {
  /** The cluster's pins in the storage, each with whether it is direct. */
  readonly held = new Map<string, boolean>()
  /** The pins that an earlier cluster has left in the storage. They stay unless a pin of the pin set takes them over. */
  readonly #inherited = new Map<string, { direct: boolean; hasProxy: boolean }>()
  readonly #parts: SettlerParts
  readonly #events: EventEmitter<CopyEvents>
  readonly #order = new WriteOrder()

  constructor(parts: SettlerParts, events: EventEmitter<CopyEvents>) {
    this.#parts = parts
    this.#events = events
  }

  async load(options: AbortOptions): Promise<void> {
    for await (const { cid, direct, isInherited, isProxy } of this.#parts.copies.list(options)) {
      // A change of mode that was cut short leaves a pin of each, and then the recursive one counts.
      if (isInherited) {
        const other = this.#inherited.get(cid) ?? { direct, hasProxy: false }
        this.#inherited.set(cid, { direct: direct && other.direct, hasProxy: isProxy || other.hasProxy })
      } else this.held.set(cid, direct && this.held.get(cid) !== false)
    }
  }

  /** A direct pin does not take the place of an earlier cluster's recursive one, whose other blocks it would let go. */
  takesOver(pin: Pin | undefined): boolean {
    const earlier = pin && this.#inherited.get(pin.cid)
    return earlier !== undefined && (earlier.direct || !pin?.direct)
  }

  /** Resolves to `false` if a copy has to stay until other peers have theirs. */
  settle(cid: string, task: Task, signal: AbortSignal): Promise<boolean> {
    return this.#inTurn([cid], async () => {
      const { id, pinSet, roster } = this.#parts
      const pin = await pinSet.get(cid, { signal })
      const takesOver = this.takesOver(pin)
      if (pin !== undefined && roster.isFor(pin, id)) await this.#keep(pin, task, signal)
      else if (!(await this.#drop(cid, pin, task, signal))) return false
      if (takesOver) this.#inherited.delete(cid)
      task.status = undefined
      return true
    })
  }

  /** Takes only the plainest case, a first copy that nobody is charged for, and leaves every other to `settle`. */
  settleTogether(tasks: ReadonlyMap<string, Task>, signal: AbortSignal): Promise<string[]> {
    const { id, pinSet, roster, sources, customers } = this.#parts
    const taskOf = ({ cid }: Pin): Task => tasks.get(cid) as Task
    const isPlain = (pin: Pin | undefined): pin is Pin => {
      if (pin === undefined || !roster.isFor(pin, id) || !customers.isCharged(pin)) return false
      if (this.held.has(pin.cid) || taskOf(pin).mayBePinned || taskOf(pin).checks > 0) return false
      const earlier = this.#inherited.get(pin.cid)
      return earlier === undefined || (earlier.direct === pin.direct && !earlier.hasProxy)
    }
    const cids = [...tasks.keys()]
    return this.#inTurn(cids, async () => {
      const pins = (await pinSet.getMany(cids, { signal })).filter(isPlain)
      for (const pin of pins) Object.assign(taskOf(pin), { status: 'pinning', mayBePinned: true })
      try {
        const fetch = (blocks: CID[]): AsyncIterable<Block> => sources.listed(blocks, pins, { signal })
        const kept = await keepTogether(pins, { ...this.#parts, fetch, signal })
        for (const pin of kept) {
          this.held.set(pin.cid, pin.direct)
          this.#inherited.delete(pin.cid)
          Object.assign(taskOf(pin), { status: undefined, mayBePinned: false })
        }
        return kept.map(({ cid }) => cid)
      } finally {
        for (const pin of pins) taskOf(pin).status &&= 'pin_queued'
      }
    })
  }

  /** Pins an upload, and runs `announce` in the same step. */
  adopt<T>(cid: string, supply: Supply, announce: () => Promise<T>, { signal }: AbortOptions): Promise<T> {
    return this.#inTurn([cid], async () => {
      // The cluster's own pin is removed again if the announcement fails, so it must not replace an earlier one.
      await keep({ cid, direct: false }, { ...this.#parts, supply, signal, takesOver: false })
      this.held.set(cid, false)
      return await announce()
    })
  }

  #inTurn<T>(cids: string[], work: () => Promise<T>): Promise<T> {
    return this.#order.run(
      cids.map((cid) => new Key(cid)),
      work,
    )
  }

  async #keep(pin: Pin, task: Task, signal: AbortSignal): Promise<void> {
    const { checks } = task
    const needsCopy = this.held.get(pin.cid) !== pin.direct || checks > 0 || this.takesOver(pin)
    if (needsCopy) Object.assign(task, { status: 'pinning', since: Date.now(), mayBePinned: true })
    // Making a copy again also measures it, for a customer who has yet to be charged.
    if (needsCopy || !this.#parts.customers.isCharged(pin)) {
      await this.#makeCopy(pin, task, signal).catch((error) => {
        if (!signal.aborted && !(error instanceof OverQuotaError)) this.#events.emit('failed', pin.cid, error)
        throw error
      })
    }
    task.checks -= checks
  }

  async #makeCopy(pin: Pin, task: Task, signal: AbortSignal): Promise<void> {
    const { sources, customers } = this.#parts
    const { cid, direct } = pin
    const demand = await customers.demandOf(pin)
    const options = { supply: sources.all(pin, demand, { signal }), signal, takesOver: this.takesOver(pin) }
    const { size, hasFetched } = await keep(pin, { ...this.#parts, ...options }).catch(async (error) => {
      // A copy that was only being measured has proved faulty. It is not `pinned` until it has passed a check, even if
      // the customer withdraws.
      if (task.status === undefined && !signal.aborted)
        Object.assign(task, { status: 'pinning', checks: task.checks + 1 })
      if (demand.maxBytes === Infinity || !hasCode(error, 'ERR_LIMIT_EXCEEDED')) throw error
      await customers.refuse(cid, demand.maxBytes)
      throw new OverQuotaError('The pin does not fit the quota of any customer who wants it.', {
        cause: error,
      })
    })
    if (hasFetched && this.held.get(cid) === direct) this.#events.emit('mended', cid)
    this.held.set(cid, direct)
    if (!customers.isCharged(pin)) await customers.charge(cid, size)
  }

  /** Resolves to whether no copy is left here. */
  async #drop(cid: string, pin: Pin | undefined, task: Task, signal: AbortSignal): Promise<boolean> {
    const { copies } = this.#parts
    const takesOver = this.takesOver(pin)
    const isKnown = this.held.has(cid) || takesOver
    if (!isKnown && !task.mayBePinned) return true
    // The status is set before the others are asked, so that two peers never both unpin, each counting on the other's
    // copy.
    task.status = 'unpinning'
    const isNeeded = pin !== undefined && (isKnown || (await copies.has({ cid }, { signal })))
    if (isNeeded && !(await this.#isKeptElsewhere(pin, signal))) return false
    await copies.drop(cid, { takesOver })
    this.held.delete(cid)
    task.mayBePinned = false
    return true
  }

  async #isKeptElsewhere(checked: Pin, signal: AbortSignal): Promise<boolean> {
    const { id, pinSet, roster, peerClients, storage } = this.#parts
    const own = roster.members.get(id) ?? { id, ipfs: await storage.identity() }
    const confirmedBy = await peerClients.confirming(checked, own, { signal })
    if (confirmedBy.length === 0) return false
    const pin = await pinSet.get(checked.cid, { signal })
    return mayDrop({ own, pin, checked, confirmedBy, running: roster.live, quorum: roster.quorumOf(checked) })
  }
}
