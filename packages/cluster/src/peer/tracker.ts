import { EventEmitter } from 'node:events'
import type { BrokenDagError } from '@stowage/dag'
import { hasCode, Mutex, mapConcurrently, throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Pin } from '../state/pin.js'
import { isWhole } from '../storage/complete.js'
import type { Copy } from '../storage/copies.js'
import type { Supply } from '../storage/keep.js'
import { isKeeping } from './drop-rules.js'
import { type CopyEvents, Settler, type SettlerParts } from './settler.js'
import type { Priority } from './task-queue.js'
import { type TaskStatus, Tasks } from './tasks.js'

/** How a CID stands on one peer. */
export interface Report {
  status: TaskStatus | 'pinned' | 'unpinned'
  /** Set only if the storage has the pin. */
  direct?: boolean | undefined
  since?: number | undefined
  error?: string | undefined
  attempts?: number | undefined
}

/**
 * Makes one peer's storage follow the pin set: it finds the CIDs for which the two may differ, queues those for the
 * settler, and reports how each stands.
 */
export class Tracker extends EventEmitter<CopyEvents> {
  readonly #parts: SettlerParts
  readonly #settler: Settler
  readonly #tasks: Tasks
  readonly #scans = new Mutex()

  constructor(parts: SettlerParts) {
    super()
    this.#parts = parts
    this.#settler = new Settler(parts, this)
    this.#tasks = new Tasks(
      (cid, task, signal) => this.#settler.settle(cid, task, signal),
      parts.storage.pinAll && ((tasks, signal) => this.#settler.settleTogether(tasks, signal)),
    )
  }

  /** The cluster's pins in the storage, each with whether it is direct. */
  get held(): ReadonlyMap<string, boolean> {
    return this.#settler.held
  }

  get counts(): { held: number; unsettled: number } {
    return { held: this.held.size, unsettled: this.#tasks.all.size }
  }

  close(): Promise<void> {
    return this.#tasks.close()
  }

  /** Queues a task if the storage differs from a pin, as the watcher or a listing has reported that pin. */
  consider(cid: string, pin: Pin | undefined, priority: Priority = 'urgent'): void {
    const wanted = pin !== undefined && this.#parts.roster.isFor(pin, this.#parts.id) ? pin.direct : undefined
    const task = this.#tasks.all.get(cid)
    const isAsWanted = this.held.get(cid) === wanted
    const isUncharged = wanted !== undefined && !this.#parts.customers.isCharged(pin as Pin)
    if (isAsWanted && task === undefined && !this.#settler.takesOver(pin) && !isUncharged) return
    if (task?.status === (wanted === undefined ? 'pinning' : 'unpinning')) this.#tasks.interrupt(cid)
    this.#tasks.add(cid, priority, {
      status: isAsWanted ? undefined : wanted === undefined ? 'unpin_queued' : 'pin_queued',
      // A pin that others want as well does not wait behind one customer's other pins.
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
      const [unseen, drifted] = [new Set(this.held.keys()), [] as string[]]
      for await (const { cid, isInherited } of this.#parts.copies.list(options))
        if (!isInherited && !unseen.delete(cid) && !this.held.has(cid)) drifted.push(cid)
      for (const cid of drifted) this.#tasks.add(cid, 'background', { mayBePinned: true })
      for (const cid of unseen) if (await this.#hasVanished(cid, options)) drifted.push(cid)
      return drifted
    })
  }

  /** Reads the storage's pins, once, before anything else. */
  load(options: AbortOptions): Promise<void> {
    return this.#settler.load(options)
  }

  /** Compares the whole pin set with this peer's pins. */
  resync(options: AbortOptions): Promise<void> {
    return this.#scans.run(async () => {
      const unlisted = new Set([...this.held.keys(), ...this.#tasks.all.keys()])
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
      const direct = this.held.get(cid)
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

  /** A repo collects nothing while a pin's DAG is broken, so such a copy is queued for repair. */
  async *gc(options: AbortOptions): AsyncGenerator<string> {
    try {
      yield* this.#parts.storage.gc(options)
    } catch (cause) {
      const root = hasCode(cause, 'ERR_BROKEN_DAG') ? String((cause as BrokenDagError).root) : ''
      if (!this.held.has(root)) throw cause
      this.mend(root)
      throw new Error(
        `Nothing was collected, because the copy of ${root} is damaged. It is being mended, so try again.`,
        { cause },
      )
    }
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
    for (const [cid, direct] of this.held) {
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
    options: AbortOptions,
  ): Promise<T> {
    this.#tasks.interrupt(cid)
    try {
      return await this.#settler.adopt(cid, { block }, announce, options)
    } finally {
      this.#tasks.add(cid, 'urgent', {
        mayBePinned: true,
        ...(this.#tasks.all.has(cid) && { status: 'pin_queued' }),
      })
    }
  }

  async #hasVanished(cid: string, options: AbortOptions): Promise<boolean> {
    const isSettled = (): boolean => this.held.has(cid) && this.#tasks.all.get(cid)?.status === undefined
    if (!isSettled() || (await this.#parts.copies.has({ cid, direct: this.held.get(cid) === true }, options)))
      return false
    if (!isSettled()) return false
    this.#settler.held.delete(cid)
    this.#tasks.add(cid, 'urgent', { status: 'unexpectedly_unpinned', mayBePinned: true })
    return true
  }
}
