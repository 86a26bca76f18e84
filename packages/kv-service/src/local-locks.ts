import {
  abortable,
  parseJson,
  throwIfAborted,
  unlessMissing,
  withLinkedSignal,
} from '@stowage/datastore-core/internal'
import type { Claim, LockOptions } from '@stowage/datastore-etcd'
import { blockerOf, checkClaim, lockTaken, staleToken, termsOf } from '@stowage/datastore-etcd/internal'
import { type Datastore, Key, LimitExceededError } from '@stowage/interface-datastore'
import type { Locks } from './locks.js'

const LAST_TOKEN = new Key('/token')
const HOLDERS = new Key('/holders')
const MAX_ENTRIES = 100_000

/** An entry in a lock's queue: a holder if it has a token, and otherwise a waiter. */
class QueueEntry {
  readonly shared: boolean
  readonly ttl: number
  readonly left: Promise<void>
  readonly writes = new Set<Promise<unknown>>()
  token: number | undefined
  timer: NodeJS.Timeout | undefined
  /** The holder may begin no more writes, and leaves the queue when those in flight have ended. */
  isEnding = false
  hasLeft: () => void = () => {}

  constructor({ shared, ttl, token }: { shared: boolean; ttl: number; token?: number }) {
    this.shared = shared
    this.ttl = ttl
    this.token = token
    this.left = new Promise((resolve) => {
      this.hasLeft = resolve
    })
  }
}

/** Locks for a store that one server has to itself. After a restart, each holder has its whole lease again. */
export class LocalLocks implements Locks {
  readonly #store: Datastore
  readonly #onError: (error: Error) => void
  readonly #queues = new Map<string, QueueEntry[]>()
  #entryCount = 0
  #lastToken = 0

  private constructor(store: Datastore, onError: (error: Error) => void) {
    this.#store = store
    this.#onError = onError
  }

  static async in(store: Datastore, onError: (error: Error) => void): Promise<LocalLocks> {
    const locks = new LocalLocks(store, onError)
    await store.open()
    try {
      const last = await unlessMissing(store.get(LAST_TOKEN))
      // Starting from the clock makes tokens rise across restarts, even if the store is new or only in memory.
      locks.#lastToken = last === undefined ? Date.now() * 1000 : Number(Buffer.from(last).toString())
      for await (const { value } of store.query({ under: HOLDERS })) {
        const { name, holders } = parseJson(Buffer.from(value).toString(), 'The record of a lock')
        for (const holder of holders) locks.#startLease(name, locks.#join(name, new QueueEntry(holder)))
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
    const entry = this.#join(name, new QueueEntry({ shared, ttl }))
    const blocker = (): QueueEntry | undefined => {
      const queue = this.#queues.get(name) as QueueEntry[]
      return blockerOf(queue.slice(0, queue.indexOf(entry)), entry)
    }
    try {
      const timeout = blocker() && wait < Infinity ? AbortSignal.timeout(wait) : undefined
      for (let earlier = blocker(); earlier !== undefined; earlier = blocker()) {
        const { left } = earlier
        await Promise.allSettled([withLinkedSignal([signal, timeout], (either) => abortable(left, either))])
        throwIfAborted(signal)
        if (timeout?.aborted) throw lockTaken(name, wait)
      }
      entry.token = ++this.#lastToken
      await this.#save(name)
      this.#startLease(name, entry)
      return { name, token: entry.token }
    } catch (error) {
      this.#leave(name, entry)
      throw error
    }
  }

  async isHeld(claim: Claim): Promise<boolean> {
    return this.#holder(claim) !== undefined
  }

  async renew(claim: Claim): Promise<void> {
    const entry = this.#holder(claim)
    if (entry === undefined) throw staleToken(claim)
    entry.timer?.refresh()
  }

  async release(claim: Claim): Promise<void> {
    const entry = this.#holder(claim)
    if (entry !== undefined) await this.#end(claim.name, entry)
  }

  async guard<T>(claim: Claim, store: Datastore, write: (store: Datastore) => Promise<T>): Promise<T> {
    const entry = this.#holder(claim)
    if (entry === undefined) throw staleToken(claim)
    const work = write(store)
    entry.writes.add(work)
    return await work.finally(() => entry.writes.delete(work))
  }

  async close(): Promise<void> {
    for (const queue of this.#queues.values()) for (const { timer } of queue) clearTimeout(timer)
    await this.#store.close()
  }

  #holder(claim: Claim): QueueEntry | undefined {
    const { name, token } = checkClaim(claim)
    return this.#queues.get(name)?.find((entry) => entry.token === token && entry.timer && !entry.isEnding)
  }

  #join(name: string, entry: QueueEntry): QueueEntry {
    this.#queues.set(name, [...(this.#queues.get(name) ?? []), entry])
    this.#entryCount++
    return entry
  }

  #startLease(name: string, entry: QueueEntry): void {
    entry.timer = setTimeout(() => this.#end(name, entry).catch(this.#onError), entry.ttl)
  }

  async #end(name: string, entry: QueueEntry): Promise<void> {
    entry.isEnding = true
    clearTimeout(entry.timer)
    await Promise.allSettled(entry.writes)
    this.#leave(name, entry)
    await this.#save(name)
  }

  #leave(name: string, entry: QueueEntry): void {
    const rest = this.#queues.get(name)?.filter((other) => other !== entry) ?? []
    if (rest.length > 0) this.#queues.set(name, rest)
    else this.#queues.delete(name)
    this.#entryCount--
    entry.hasLeft()
  }

  /** All of a lock's holders are one entry, so a new holder is never stored beside one that it has replaced. */
  #save(name: string): Promise<void> {
    const holders = (this.#queues.get(name) ?? []).flatMap(({ token, shared, ttl }) =>
      token ? { token, shared, ttl } : [],
    )
    const key = HOLDERS.child(Key.fromBinary(Buffer.from(name)))
    const batch = this.#store.batch()
    batch.put(LAST_TOKEN, Buffer.from(String(this.#lastToken)))
    if (holders.length > 0) batch.put(key, Buffer.from(JSON.stringify({ name, holders })))
    else batch.delete(key)
    return batch.commit()
  }
}
