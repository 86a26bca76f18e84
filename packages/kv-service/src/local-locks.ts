import { abortable, throwIfAborted, unlessMissing, withLinkedSignal } from '@stowage/datastore-core/internal'
import type { Claim, LockOptions } from '@stowage/datastore-etcd'
import { blockerOf, checkClaim, lockTaken, staleToken, termsOf } from '@stowage/datastore-etcd/internal'
import { type Datastore, Key, LimitExceededError } from '@stowage/interface-datastore'
import type { Locks } from './locks.js'

const LAST_TOKEN = new Key('/token')
const HOLDERS = new Key('/holders')
const MAX_PLACES = 100_000

/** A holder, or before it has a token a waiter. */
class Place {
  readonly shared: boolean
  readonly ttl: number
  readonly left: Promise<void>
  readonly writes = new Set<Promise<unknown>>()
  token: number | undefined
  timer: NodeJS.Timeout | undefined
  /** It begins no more writes, and leaves when those in flight have ended. */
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
  readonly #lines = new Map<string, Place[]>()
  #places = 0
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
      // Tokens then rise even where the store is new, or only in memory.
      locks.#lastToken = last === undefined ? Date.now() * 1000 : Number(Buffer.from(last).toString())
      for await (const { value } of store.query({ under: HOLDERS })) {
        const { name, holders } = JSON.parse(Buffer.from(value).toString())
        for (const holder of holders) locks.#startLease(name, locks.#join(name, new Place(holder)))
      }
    } catch (error) {
      await Promise.allSettled([locks.close()])
      throw error
    }
    return locks
  }

  async acquire(name: string, options: LockOptions): Promise<Claim> {
    const { shared, ttl, wait, signal } = termsOf(name, options)
    if (this.#places >= MAX_PLACES)
      throw new LimitExceededError(`This server has ${MAX_PLACES} locks. Release some, then try again.`)
    const place = this.#join(name, new Place({ shared, ttl }))
    const blocker = (): Place | undefined => {
      const line = this.#lines.get(name) as Place[]
      return blockerOf(line.slice(0, line.indexOf(place)), place)
    }
    try {
      const patience = blocker() && wait < Infinity ? AbortSignal.timeout(wait) : undefined
      for (let earlier = blocker(); earlier !== undefined; earlier = blocker()) {
        const { left } = earlier
        await Promise.allSettled([withLinkedSignal([signal, patience], (either) => abortable(left, either))])
        throwIfAborted(signal)
        if (patience?.aborted) throw lockTaken(name, wait)
      }
      place.token = ++this.#lastToken
      await this.#save(name)
      this.#startLease(name, place)
      return { name, token: place.token }
    } catch (error) {
      this.#leave(name, place)
      throw error
    }
  }

  async isHeld(claim: Claim): Promise<boolean> {
    return this.#holder(claim) !== undefined
  }

  async renew(claim: Claim): Promise<void> {
    const place = this.#holder(claim)
    if (place === undefined) throw staleToken(claim)
    place.timer?.refresh()
  }

  async release(claim: Claim): Promise<void> {
    const place = this.#holder(claim)
    if (place !== undefined) await this.#end(claim.name, place)
  }

  async guard<T>(claim: Claim, store: Datastore, write: (store: Datastore) => Promise<T>): Promise<T> {
    const place = this.#holder(claim)
    if (place === undefined) throw staleToken(claim)
    const work = write(store)
    place.writes.add(work)
    return await work.finally(() => place.writes.delete(work))
  }

  async close(): Promise<void> {
    for (const line of this.#lines.values()) for (const { timer } of line) clearTimeout(timer)
    await this.#store.close()
  }

  #holder(claim: Claim): Place | undefined {
    const { name, token } = checkClaim(claim)
    return this.#lines.get(name)?.find((place) => place.token === token && place.timer && !place.isEnding)
  }

  #join(name: string, place: Place): Place {
    this.#lines.set(name, [...(this.#lines.get(name) ?? []), place])
    this.#places++
    return place
  }

  #startLease(name: string, place: Place): void {
    place.timer = setTimeout(() => this.#end(name, place).catch(this.#onError), place.ttl)
  }

  async #end(name: string, place: Place): Promise<void> {
    place.isEnding = true
    clearTimeout(place.timer)
    await Promise.allSettled(place.writes)
    this.#leave(name, place)
    await this.#save(name)
  }

  #leave(name: string, place: Place): void {
    const rest = this.#lines.get(name)?.filter((other) => other !== place) ?? []
    if (rest.length > 0) this.#lines.set(name, rest)
    else this.#lines.delete(name)
    this.#places--
    place.hasLeft()
  }

  /** All of a lock's holders are one entry, so a new holder is never stored beside one that it has replaced. */
  #save(name: string): Promise<void> {
    const holders = (this.#lines.get(name) ?? []).flatMap(({ token, shared, ttl }) =>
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
