import { EventEmitter } from 'node:events'
import type { BlockFormats } from '@stowage/dag'
import { hasCode, Mutex, mapConcurrently, throwIfAborted, WriteOrder } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { Block } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import type { Sources } from '../copying/sources.js'
import type { Customers } from '../customers/customers.js'
import type { Pin } from '../state/pin.js'
import type { PinSet } from '../state/pin-set.js'
import type { Roster } from '../state/roster.js'
import { isWhole } from '../storage/complete.js'
import type { Copies, Copy } from '../storage/copies.js'
import { keep, type Supply } from '../storage/keep.js'
import { keepTogether } from '../storage/keep-together.js'
import type { Storage } from '../storage/storage.js'
import { isKeeping, mayDrop } from './drop-rules.js'
import type { PeerClients } from './peer-clients.js'
import { type Task, type TaskStatus, Tasks } from './tasks.js'

/** How a CID stands on one peer. */
export interface Report {
  status: TaskStatus | 'pinned' | 'unpinned'
  /** Set only if the storage has the pin. */
  direct?: boolean | undefined
  since?: number | undefined
  error?: string | undefined
  attempts?: number | undefined
}

interface Parts {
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

/**
 * Makes one peer's storage follow the pin set. A reported change only says which CID to look at. Each step reads its
 * pin afresh, so the last intent wins, and without an answer from the shared store nothing is unpinned.
 */
export class Tracker extends EventEmitter<{
  /** Blocks of a copy that was pinned here were missing or damaged, and it is whole again. */
  mended: [cid: string]
  /** An attempt to make or mend a copy has failed. It will be tried again. */
  failed: [cid: string, error: Error]
}> {
  readonly #parts: Parts
  /** The cluster's pins in the storage, each with whether it is direct. */
  readonly #held = new Map<string, boolean>()
  /**
   * The pins that an earlier cluster has left in the storage. They are left alone unless a pin of the pin set takes
   * them over.
   */
  readonly #inherited = new Map<string, boolean>()
  /** Those of them that have a proxy pin. */
  readonly #inheritedProxies = new Set<string>()
  readonly #tasks: Tasks
  readonly #order = new WriteOrder()
  readonly #scans = new Mutex()

  constructor(parts: Parts) {
    super()
    this.#parts = parts
    this.#tasks = new Tasks(
      (cid, task, signal) => this.#inTurn([cid], () => this.#settle(cid, task, signal)),
      parts.storage.pinAll &&
        ((tasks, signal) =>
          this.#inTurn([...tasks.keys()], () => this.#settleTogether([...tasks.keys()], signal))),
    )
  }

  /** The cluster's pins in the storage, each with whether it is direct. */
  get held(): ReadonlyMap<string, boolean> {
    return this.#held
  }

  get counts(): { held: number; unsettled: number } {
    return { held: this.#held.size, unsettled: this.#tasks.all.size }
  }

  close(): Promise<void> {
    return this.#tasks.close()
  }

  /** Queues a task if the storage differs from a pin, as the watcher or a listing has reported that pin. */
  consider(cid: string, pin: Pin | undefined, queue: 'urgent' | 'background' = 'urgent'): void {
    const wanted = pin !== undefined && this.#parts.roster.isFor(pin, this.#parts.id) ? pin.direct : undefined
    const task = this.#tasks.all.get(cid)
    const isAsWanted = this.#held.get(cid) === wanted
    const isUncharged = wanted !== undefined && !this.#parts.customers.isCharged(pin as Pin)
    if (isAsWanted && task === undefined && !this.#takesOver(pin) && !isUncharged) return
    if (task?.status === (wanted === undefined ? 'pinning' : 'unpinning')) this.#tasks.interrupt(cid)
    this.#tasks.add(cid, queue, {
      status: isAsWanted ? undefined : wanted === undefined ? 'unpin_queued' : 'pin_queued',
      customer:
        isUncharged && pin?.isOnlyRequested && pin.requests.length === 1
          ? pin.requests[0]?.customer
          : undefined,
    })
  }

  /** Queues the failed tasks again, since a peer that has come back may have the missing blocks. Returns their CIDs. */
  retry(): string[] {
    const failed = [...this.#tasks.all].filter(
      ([, { attempts, running }]) => attempts > 0 && running === undefined,
    )
    for (const [cid, { status }] of failed)
      this.#tasks.add(cid, 'background', status === 'pin_error' ? { status: 'pin_queued' } : {})
    return failed.map(([cid]) => cid)
  }

  /** Queues the pins that another program has added to the storage or removed from it. It reads no shared state. */
  audit(options: AbortOptions): Promise<string[]> {
    return this.#scans.run(async () => {
      const [unseen, drifted] = [new Set(this.#held.keys()), [] as string[]]
      for await (const { cid, isInherited } of this.#parts.copies.list(options))
        if (!isInherited && !unseen.delete(cid) && !this.#held.has(cid)) drifted.push(cid)
      for (const cid of drifted) this.#tasks.add(cid, 'background', { mayBePinned: true })
      for (const cid of unseen) if (await this.#hasVanished(cid, options)) drifted.push(cid)
      return drifted
    })
  }

  /** Reads the storage's pins, once, before anything else. */
  async load(options: AbortOptions): Promise<void> {
    for await (const { cid, direct, isInherited, isProxy } of this.#parts.copies.list(options)) {
      const known = isInherited ? this.#inherited : this.#held
      // A change of mode that was cut short leaves a pin of each.
      known.set(cid, direct && known.get(cid) !== false)
      if (isInherited && isProxy) this.#inheritedProxies.add(cid)
    }
  }

  /** Compares the whole pin set with this peer's pins. */
  resync(options: AbortOptions): Promise<void> {
    return this.#scans.run(async () => {
      const unlisted = new Set([...this.#held.keys(), ...this.#tasks.all.keys()])
      for await (const pin of this.#parts.pinSet.list(options)) {
        unlisted.delete(pin.cid)
        this.consider(pin.cid, pin, 'background')
      }
      for (const cid of unlisted) this.consider(cid, undefined, 'background')
    })
  }

  async reports(cids: string[], { verify, signal }: AbortOptions & { verify?: boolean }): Promise<Report[]> {
    if (verify) await mapConcurrently(cids, (cid) => this.#hasVanished(cid, { signal }))
    return cids.map((cid) => {
      const { status, since, error, attempts } = this.#tasks.all.get(cid) ?? {}
      const direct = this.#held.get(cid)
      return {
        status: status ?? (direct === undefined ? 'unpinned' : 'pinned'),
        direct,
        since,
        error,
        attempts,
      }
    })
  }

  /** Whether this peer keeps a whole copy, by reading and hashing every block. One that is not is queued for repair. */
  async check(copy: Copy, { signal }: AbortOptions): Promise<boolean> {
    if (await isWhole(copy, { ...this.#parts, signal, checks: 'all-hashes' }))
      return isKeeping(copy, (await this.reports([copy.cid], { verify: true, signal }))[0])
    this.mend(copy.cid)
    return false
  }

  /** Queues a copy to have every block hashed, and those that are missing or damaged fetched again. */
  mend(cid: string): void {
    this.#tasks.add(cid, 'urgent', { status: 'pin_queued', check: true })
  }

  async *recover(only: string | undefined, options: AbortOptions): AsyncGenerator<string> {
    if (only !== undefined) {
      const pin = await this.#parts.pinSet.get(only, options)
      const isWanted = pin !== undefined && this.#parts.roster.isFor(pin, this.#parts.id)
      this.#tasks.add(
        only,
        'urgent',
        isWanted ? { status: 'pin_queued', check: true } : { mayBePinned: true },
      )
      return yield only
    }
    yield* new Set([...this.retry(), ...(await this.audit(options))])
    await this.resync(options)
    for (const [cid, direct] of this.#held) {
      if (this.#tasks.all.has(cid)) continue
      const [outcome] = await Promise.allSettled([
        isWhole({ cid, direct }, { ...this.#parts, ...options, checks: 'presence' }),
      ])
      throwIfAborted(options.signal)
      if (outcome.status === 'fulfilled' && outcome.value) continue
      this.#tasks.add(cid, 'background', { status: 'pin_queued', check: true })
      yield cid
    }
  }

  /** Pins what has just been uploaded, and then has `announce` enter it in the pin set. No step comes between the two. */
  async adopt<T>(
    cid: string,
    block: Supply['block'],
    announce: () => Promise<T>,
    { signal }: AbortOptions,
  ): Promise<T> {
    this.#tasks.interrupt(cid)
    try {
      return await this.#inTurn([cid], async () => {
        // The cluster's own pin is removed again if the announcement fails, so it must not replace an earlier one.
        await keep({ cid, direct: false }, { ...this.#parts, supply: { block }, signal, takesOver: false })
        this.#held.set(cid, false)
        return await announce()
      })
    } finally {
      this.#tasks.add(cid, 'urgent', {
        mayBePinned: true,
        ...(this.#tasks.all.has(cid) && { status: 'pin_queued' }),
      })
    }
  }

  #inTurn<T>(cids: string[], work: () => Promise<T>): Promise<T> {
    return this.#order.run(
      cids.map((cid) => new Key(cid)),
      work,
    )
  }

  async #hasVanished(cid: string, options: AbortOptions): Promise<boolean> {
    const isSettled = (): boolean => this.#held.has(cid) && this.#tasks.all.get(cid)?.status === undefined
    if (
      !isSettled() ||
      (await this.#parts.copies.has({ cid, direct: this.#held.get(cid) === true }, options))
    )
      return false
    if (!isSettled()) return false
    this.#held.delete(cid)
    this.#tasks.add(cid, 'urgent', { status: 'unexpectedly_unpinned', mayBePinned: true })
    return true
  }

  /** A direct pin does not take the place of a recursive one, whose other blocks it would let go. */
  #takesOver(pin: Pin | undefined): boolean {
    if (pin === undefined || !this.#inherited.has(pin.cid)) return false
    return !pin.direct || this.#inherited.get(pin.cid) === true
  }

  async #settle(cid: string, task: Task, signal: AbortSignal): Promise<boolean> {
    const { id, pinSet, roster, copies, customers } = this.#parts
    const pin = await pinSet.get(cid, { signal })
    const takesOver = this.#takesOver(pin)
    if (pin !== undefined && roster.isFor(pin, id)) {
      const { checks } = task
      const needsCopy = this.#held.get(cid) !== pin.direct || checks > 0 || takesOver
      if (needsCopy) Object.assign(task, { status: 'pinning', since: Date.now(), mayBePinned: true })
      // Making a copy again also measures it.
      if (needsCopy || !customers.isCharged(pin)) {
        await this.#makeCopy(pin, takesOver, signal).catch((error) => {
          if (!signal.aborted) this.emit('failed', cid, error)
          throw error
        })
      }
      task.checks -= checks
    } else if (this.#held.has(cid) || task.mayBePinned || takesOver) {
      // The status is set before the others are asked, so that two peers never both unpin, each counting on the
      // other's copy.
      task.status = 'unpinning'
      const isNeeded =
        pin !== undefined && (this.#held.has(cid) || takesOver || (await copies.has({ cid }, { signal })))
      if (isNeeded && !(await this.#isKeptElsewhere(pin, signal))) return false
      await copies.drop(cid, { takesOver })
      this.#held.delete(cid)
      task.mayBePinned = false
    }
    if (takesOver) this.#inherited.delete(cid)
    task.status = undefined
    return true
  }

  async #makeCopy(pin: Pin, takesOver: boolean, signal: AbortSignal): Promise<void> {
    const { sources, customers } = this.#parts
    const { cid, direct } = pin
    const demand = await customers.demandOf(pin)
    const supply = sources.all(pin, demand, { signal })
    const { size, hasFetched } = await keep(pin, { ...this.#parts, supply, signal, takesOver }).catch(
      async (error) => {
        if (demand.maxBytes < Infinity && hasCode(error, 'ERR_LIMIT_EXCEEDED'))
          await customers.refuse(cid, demand.maxBytes)
        throw error
      },
    )
    if (hasFetched && this.#held.get(cid) === direct) this.emit('mended', cid)
    this.#held.set(cid, direct)
    if (!customers.isCharged(pin)) await customers.charge(cid, size)
  }

  /** Takes only the plainest case, a first copy that nobody is charged for, and leaves every other to `#settle`. */
  async #settleTogether(cids: string[], signal: AbortSignal): Promise<string[]> {
    const { id, pinSet, roster, sources, customers } = this.#parts
    const taskOf = (cid: string): Task => this.#tasks.all.get(cid) as Task
    const isPlain = (pin: Pin): boolean =>
      roster.isFor(pin, id) &&
      customers.isCharged(pin) &&
      !this.#held.has(pin.cid) &&
      !taskOf(pin.cid).mayBePinned &&
      taskOf(pin.cid).checks === 0 &&
      (this.#inherited.get(pin.cid) ?? pin.direct) === pin.direct &&
      !this.#inheritedProxies.has(pin.cid)
    const pins = (await pinSet.getMany(cids, { signal })).filter((pin) => pin !== undefined).filter(isPlain)
    for (const { cid } of pins) Object.assign(taskOf(cid), { status: 'pinning', mayBePinned: true })
    try {
      const fetch = (blocks: CID[]): AsyncIterable<Block> => sources.listed(blocks, pins, { signal })
      const kept = await keepTogether(pins, { ...this.#parts, fetch, signal })
      for (const { cid, direct } of kept) {
        this.#held.set(cid, direct)
        this.#inherited.delete(cid)
        Object.assign(taskOf(cid), { status: undefined, mayBePinned: false })
      }
      return kept.map(({ cid }) => cid)
    } finally {
      for (const task of pins.map(({ cid }) => taskOf(cid))) task.status &&= 'pin_queued'
    }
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
