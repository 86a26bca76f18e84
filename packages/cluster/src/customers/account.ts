import { formatBytes } from '@stowage/datastore-core/internal'
import { cidInId, type Pin, type PinRequest, withoutRequests } from '../state/pin.js'
import type { RecordTransaction } from '../state/pin-set.js'
import { encode, keyIn } from '../state/records.js'
import {
  activeIn,
  CUSTOMERS,
  type CustomerPin,
  type CustomerRecord,
  type CustomerRequest,
  entryOf,
  requestsKey,
} from './records.js'

const UNPINNED = "The service's operator has removed this pin."

interface Opened {
  own: CustomerPin
  /** `own` as it was read. */
  before: CustomerPin
  pin: Pin | undefined
  /** The CID that has replaced one of its requests in this transaction. */
  successor?: string
}

const unchargedIn = (own: CustomerPin): number =>
  own.requests.length - (own.size === undefined ? 0 : activeIn(own).length)
const isSame = (a: unknown, b: unknown): boolean => JSON.stringify(a) === JSON.stringify(b)

/**
 * One customer's records within one transaction. The methods change its requests, and `save` derives the rest from
 * them: its totals, and its entry in each pin.
 */
export class Account {
  readonly #records: RecordTransaction
  readonly #name: string
  readonly #stored: CustomerRecord | undefined
  readonly #opened = new Map<string, Opened>()
  #changedQuota: number | undefined

  private constructor(records: RecordTransaction, name: string, stored: CustomerRecord | undefined) {
    this.#records = records
    this.#name = name
    this.#stored = stored
  }

  static async open(records: RecordTransaction, name: string): Promise<Account> {
    return new Account(records, name, await records.get<CustomerRecord>(keyIn(CUSTOMERS, name)))
  }

  get exists(): boolean {
    return this.#stored !== undefined
  }

  get quota(): number {
    return this.#changedQuota ?? this.#stored?.quota ?? Infinity
  }

  get used(): number {
    return this.#total('used', ({ size = 0 }) => size)
  }

  get uncharged(): number {
    return this.#total('uncharged', unchargedIn)
  }

  setQuota(quota: number): void {
    this.#changedQuota = quota
  }

  /** The customer's requests for a CID, which may be none. */
  async get(cid: string): Promise<CustomerPin> {
    const known = this.#opened.get(cid)
    if (known !== undefined) return known.own
    const [own = { cid, requests: [] }, pin] = await Promise.all([
      this.#records.get<CustomerPin>(requestsKey(this.#name, cid)),
      this.#records.getPin(cid),
    ])
    this.#opened.set(cid, { own, before: structuredClone(own), pin })
    // An admin can unpin through a peer of an earlier version, which leaves the customer's records as they are.
    if (entryOf(pin, this.#name) === undefined) await this.fail(own, UNPINNED)
    return own
  }

  /** The cluster's pin of a CID that `get` has read. */
  pinOf(cid: string): Pin | undefined {
    return this.#opened.get(cid)?.pin
  }

  /** `newPin` is called if the cluster has no such pin yet. Resolves to the size of the customer's record of the CID. */
  async add(cid: string, request: CustomerRequest, newPin: () => Pin): Promise<number> {
    const own = await this.get(cid)
    const opened = this.#opened.get(cid) as Opened
    opened.pin ??= newPin()
    own.requests.push(request)
    if (own.size !== undefined) await this.#endReplaced(own)
    return encode(own).length
  }

  /** Removes only that request, and resolves to it. */
  async drop(id: string): Promise<CustomerRequest | undefined> {
    const own = await this.get(cidInId(id))
    const dropped = own.requests.find((request) => request.id === id)
    own.requests = own.requests.filter((request) => request !== dropped)
    if (activeIn(own).length === 0) own.size = undefined
    return dropped
  }

  /** The most bytes that a pin may take. The pins that it replaces make room for it. */
  async roomFor(own: CustomerPin): Promise<number> {
    const replaced = activeIn(own).flatMap(({ replaces }) => replaces ?? [])
    let freed = 0
    for (const cid of new Set(replaced.map(cidInId))) {
      const old = await this.get(cid)
      if (activeIn(old).every(({ id }) => replaced.includes(id))) freed += old.size ?? 0
    }
    return Math.max(0, this.quota - this.used + freed)
  }

  /** Charges the requests that wait for this size, or fails them. */
  async charge(own: CustomerPin, size: number): Promise<void> {
    if (own.size !== undefined || activeIn(own).length === 0) return
    await (size > (await this.roomFor(own)) ? this.refuse(own, size - 1) : this.setSize(own, size))
  }

  /** Charges a pin without regard to the quota. */
  async setSize(own: CustomerPin, size: number): Promise<void> {
    own.size = size
    await this.#endReplaced(own)
  }

  /** The pin is known to be larger than `bytes`. Fails the waiting requests if it cannot fit. */
  async refuse(own: CustomerPin, bytes: number): Promise<void> {
    const room = await this.roomFor(own)
    if (own.size !== undefined || room > bytes) return
    await this.fail(
      own,
      `The pin is larger than the ${formatBytes(room)} left of the quota of ${formatBytes(this.quota)}. Make room, and request it again.`,
    )
  }

  /** Ends all active requests for a CID, and brings back those that they were to replace. */
  async fail(own: CustomerPin, failure: string): Promise<void> {
    own.size = undefined
    for (const request of activeIn(own)) {
      const { replaces } = request
      Object.assign(request, { failure, replaces: undefined })
      if (replaces === undefined) continue
      const old = (await this.get(cidInId(replaces))).requests.find(({ id }) => id === replaces)
      if (old !== undefined) old.isReplaced = undefined
    }
  }

  save(): void {
    for (const [cid, opened] of this.#opened) {
      const { own, before, pin } = opened
      if (!isSame(own, before))
        this.#records.set(requestsKey(this.#name, cid), own.requests.length > 0 ? own : undefined)
      const [entry, next] = [entryOf(pin, this.#name), this.#entryFor(opened)]
      if (pin === undefined || isSame(entry, next)) continue
      const others = pin.requests.filter((request) => request !== entry)
      const isOnlyRequested = pin.direct && !pin.isOnlyRequested ? null : pin.isOnlyRequested
      opened.pin = next
        ? { ...pin, direct: false, isOnlyRequested, requests: [...others, next] }
        : withoutRequests(pin, (request) => request === entry)
      this.#records.setPin(cid, opened.pin)
    }
    const { used, uncharged, quota } = this
    const record = { ...this.#stored, quota: quota < Infinity ? quota : undefined, used, uncharged }
    const isWanted = this.exists || this.#changedQuota !== undefined
    if (isWanted && !isSame(record, this.#stored)) this.#records.set(keyIn(CUSTOMERS, this.#name), record)
  }

  #entryFor({ own, pin, successor }: Opened): PinRequest | undefined {
    const [entry, [first]] = [entryOf(pin, this.#name), activeIn(own)]
    const { id, created } = entry ?? first ?? {}
    if (id === undefined || created === undefined) return undefined
    if (first !== undefined) return { id, created, customer: this.#name, size: own.size }
    // The successor has one whole copy by now. The leader keeps the old content until it has all of them.
    return successor && entry?.size !== undefined ? { id, created, replacedBy: successor } : undefined
  }

  async #endReplaced(own: CustomerPin): Promise<void> {
    for (const request of activeIn(own)) {
      const { replaces } = request
      if (replaces === undefined) continue
      request.replaces = undefined
      await this.drop(replaces)
      const old = this.#opened.get(cidInId(replaces)) as Opened
      old.successor = own.cid
    }
  }

  #total(field: 'used' | 'uncharged', amountIn: (own: CustomerPin) => number): number {
    let total = this.#stored?.[field] ?? 0
    for (const { own, before } of this.#opened.values()) total += amountIn(own) - amountIn(before)
    return total
  }
}
