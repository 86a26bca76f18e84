import { abortable, throwIfAborted, withLinkedSignal } from '@stowage/datastore-core/internal'
import type { Claim, LockOptions } from '@stowage/datastore-etcd'
import { checkClaim, lockTaken, staleToken, termsOf } from '@stowage/datastore-etcd/internal'
import { type Datastore, LimitExceededError } from '@stowage/interface-datastore'
import { LockRecords } from './lock-records.js'
import type { Locks } from './locks.js'

const MAX_ENTRIES = 100_000

interface Entry {
  name: string
  shared: boolean
  ttl: number
  /** Is called when the entry's wait is over. */
  admit?: () => void
}

/** The time in which a holder may begin writes. The holder leaves its queue only when those have ended. */
interface Lease {
  entry: Entry
  timer: NodeJS.Timeout
  writes: Set<Promise<unknown>>
}

/** The holders of one lock, and those who wait for it in order of arrival. */
class Queue {
  readonly #shared = new Set<Entry>()
  readonly #exclusive = new Set<Entry>()
  readonly #waiters = new Set<Entry>()

  get isEmpty(): boolean {
    return this.#shared.size + this.#exclusive.size === 0
  }

  isWaiting(entry: Entry): boolean {
    return this.#waiters.has(entry)
  }

  hold(entry: Entry): void {
    ;(entry.shared ? this.#shared : this.#exclusive).add(entry)
  }

  join(entry: Entry): void {
    this.#waiters.add(entry)
    this.#admit()
  }

  leave(entry: Entry): void {
    for (const entries of [this.#shared, this.#exclusive, this.#waiters]) entries.delete(entry)
    this.#admit()
  }

  #admit(): void {
    for (const entry of this.#waiters) {
      if (entry.shared ? this.#exclusive.size > 0 : !this.isEmpty) return
      this.#waiters.delete(entry)
      this.hold(entry)
      entry.admit?.()
    }
  }
}

/** Locks for a store that one server has to itself. After a restart, each holder has its whole lease again. */
export class LocalLocks implements Locks {
  readonly #records: LockRecords
  readonly #onError: (error: Error) => void
  readonly #queues = new Map<string, Queue>()
  /** By token. */
  readonly #leases = new Map<number, Lease>()
  #entryCount = 0

  private constructor(store: Datastore, onError: (error: Error) => void) {
    this.#records = new LockRecords(store)
    this.#onError = onError
  }

  static async in(store: Datastore, onError: (error: Error) => void): Promise<LocalLocks> {
    const locks = new LocalLocks(store, onError)
    await store.open()
    try {
      for (const holder of await locks.#records.read()) {
        locks.#queueFor(holder).hold(holder)
        locks.#startLease(holder.token, holder)
      }
    } catch (error) {
      await Promise.allSettled([locks.close()])
      throw error
    }
    return locks
  }

  async acquire(name: string, options: LockOptions): Promise<Claim> {
    const { shared, ttl, wait, signal } = termsOf(name, options)
    if (this.#entryCount >= MAX_ENTRIES)
      throw new LimitExceededError(`This server has ${MAX_ENTRIES} locks. Release some, then try again.`)
    const entry: Entry = { name, shared, ttl }
    const queue = this.#queueFor(entry)
    queue.join(entry)
    try {
      if (queue.isWaiting(entry)) {
        const admitted = new Promise<void>((resolve) => {
          entry.admit = resolve
        })
        const timeout = wait < Infinity ? AbortSignal.timeout(wait) : undefined
        await Promise.allSettled([
          withLinkedSignal([signal, timeout], (either) => abortable(admitted, either)),
        ])
        throwIfAborted(signal)
        if (timeout?.aborted) throw lockTaken(name, wait)
      }
      const token = await this.#records.add({ name, shared, ttl })
      this.#startLease(token, entry)
      return { name, token }
    } catch (error) {
      this.#leave(entry)
      throw error
    }
  }

  async isHeld(claim: Claim): Promise<boolean> {
    return this.#leaseOf(claim) !== undefined
  }

  async renew(claim: Claim): Promise<void> {
    const lease = this.#leaseOf(claim)
    if (lease === undefined) throw staleToken(claim)
    lease.timer.refresh()
  }

  async release(claim: Claim): Promise<void> {
    const lease = this.#leaseOf(claim)
    if (lease !== undefined) await this.#end(claim.token, lease)
  }

  async guard<T>(claim: Claim, store: Datastore, write: (store: Datastore) => Promise<T>): Promise<T> {
    const lease = this.#leaseOf(claim)
    if (lease === undefined) throw staleToken(claim)
    const work = write(store)
    lease.writes.add(work)
    return await work.finally(() => lease.writes.delete(work))
  }

  async close(): Promise<void> {
    for (const { timer } of this.#leases.values()) clearTimeout(timer)
    await this.#records.close()
  }

  #leaseOf(claim: Claim): Lease | undefined {
    const { name, token } = checkClaim(claim)
    const lease = this.#leases.get(token)
    return lease?.entry.name === name ? lease : undefined
  }

  /** The queue for a new entry, which counts until it leaves. */
  #queueFor({ name }: Entry): Queue {
    const queue = this.#queues.get(name) ?? new Queue()
    this.#queues.set(name, queue)
    this.#entryCount++
    return queue
  }

  #startLease(token: number, entry: Entry): void {
    const timer = setTimeout(() => this.#end(token, lease).catch(this.#onError), entry.ttl)
    const lease: Lease = { entry, timer, writes: new Set() }
    this.#leases.set(token, lease)
  }

  async #end(token: number, { entry, timer, writes }: Lease): Promise<void> {
    this.#leases.delete(token)
    clearTimeout(timer)
    await Promise.allSettled(writes)
    // The removal is queued first, so that it is stored no later than the next holder.
    const removed = this.#records.remove(token)
    this.#leave(entry)
    await removed
  }

  #leave(entry: Entry): void {
    const queue = this.#queues.get(entry.name) as Queue
    queue.leave(entry)
    if (queue.isEmpty) this.#queues.delete(entry.name)
    this.#entryCount--
  }
}
