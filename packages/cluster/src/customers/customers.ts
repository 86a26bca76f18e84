import type { IncomingHttpHeaders } from 'node:http'
import type { BaseDatastore } from '@stowage/datastore-core'
import { mapConcurrently, quote, WriteOrder } from '@stowage/datastore-core/internal'
import { type AbortOptions, NotFoundError } from '@stowage/interface-datastore'
import type { Settings } from '../peer/options.js'
import { isRecursiveForAdmin, isWaiting, type Pin } from '../state/pin.js'
import type { PinSet } from '../state/pin-set.js'
import { decode, keyIn } from '../state/records.js'
import { Account } from './account.js'
import { activeIn, CUSTOMERS, type CustomerPin, type CustomerRecord, requestsFolder } from './records.js'
import { type Caller, Tokens } from './tokens.js'

interface Parts {
  store: BaseDatastore
  pinSet: PinSet
  settings: Settings
}

export interface Usage {
  customer: string
  used: number
  quota: number | null
}

const usageOf = (customer: string, { used, quota = Infinity }: Omit<CustomerRecord, 'uncharged'>): Usage => ({
  customer,
  used,
  quota: quota < Infinity ? quota : null,
})

/** Who has asked for a pin, and what they may store. */
export class Customers {
  readonly tokens: Tokens
  readonly #parts: Parts
  /** All changes of one customer write its totals, so side by side they would only conflict. */
  readonly #order = new WriteOrder()

  constructor(parts: Parts) {
    this.#parts = parts
    this.tokens = new Tokens(parts)
  }

  /**
   * Rejects with 401 for a token that is wrong, revoked or missing, and with 503 if the store cannot be asked. It does not
   * look at `Host` or `Origin`.
   */
  callerOf(headers: IncomingHttpHeaders, options?: AbortOptions): Promise<Caller> {
    return this.tokens.callerOf(headers, options)
  }

  /** False while some request waits for the pin's size. */
  isCharged(pin: Pin): boolean {
    return !pin.requests.some(isWaiting)
  }

  /** The most that any of the pin's owners may store of it, and where they say that it is. */
  async demandOf(pin: Pin): Promise<{ maxBytes: number; origins: string[] }> {
    const demands = await mapConcurrently(pin.requests, async ({ customer, origins = [] }) => {
      if (customer === undefined) return { maxBytes: Infinity, origins }
      return await this.#read(customer, async (account) => {
        const own = await account.get(pin.cid)
        return {
          maxBytes: own.size === undefined ? await account.roomFor(own) : Infinity,
          origins: activeIn(own).flatMap((request) => request.origins ?? []),
        }
      })
    })
    // Only the first few origins are tried, so the owners take turns.
    const ranked = [pin, ...demands]
      .flatMap(({ origins = [] }) => origins.map((origin, rank) => ({ origin, rank })))
      .sort((a, b) => a.rank - b.rank)
    const isBounded = !pin.direct && !isRecursiveForAdmin(pin)
    return {
      maxBytes: isBounded ? Math.max(0, ...demands.map(({ maxBytes }) => maxBytes)) : Infinity,
      origins: [...new Set(ranked.map(({ origin }) => origin))],
    }
  }

  /** A peer has a whole copy, of this many bytes. Can be repeated. */
  charge(cid: string, size: number): Promise<void> {
    return this.#forWaiting(cid, (account, own) => account.charge(own, size))
  }

  /** The pin is larger than `maxBytes`. A request that has more room than that by now goes on waiting. */
  refuse(cid: string, maxBytes: number): Promise<void> {
    return this.#forWaiting(cid, (account, own) => account.refuse(own, maxBytes))
  }

  /** Changes a customer's records and its pins in one transaction. `work` can run again, and find its own changes. */
  change<T>(customer: string, work: (account: Account) => Promise<T>): Promise<T> {
    return this.#order.run([keyIn(CUSTOMERS, customer)], () =>
      this.#parts.pinSet.transact(async (records) => {
        const account = await Account.open(records, customer)
        const result = await work(account)
        account.save()
        return result
      }),
    )
  }

  /** Removes a customer's requests for a CID. Resolves to whether it had any. */
  async unpin(customer: string, cid: string): Promise<boolean> {
    let hadAny = false
    await this.change(customer, async (account) => {
      const own = await account.get(cid)
      hadAny ||= own.requests.length > 0
      await account.fail(own, '')
      own.requests = []
    })
    return hadAny
  }

  async *pinsOf(customer: string, options: AbortOptions): AsyncGenerator<CustomerPin> {
    await this.#parts.pinSet.assertIntact(options)
    for await (const { value } of this.#parts.store.query({ under: requestsFolder(customer) }, options))
      yield decode<CustomerPin>(value)
  }

  async *list(options: AbortOptions): AsyncGenerator<Usage> {
    await this.#parts.pinSet.assertIntact(options)
    for await (const { key, value } of this.#parts.store.query({ under: CUSTOMERS }, options))
      yield usageOf(key.baseNamespace(), decode<CustomerRecord>(value))
  }

  usageOf(customer: string): Promise<Usage> {
    return this.#read(customer, async (account) => usageOf(customer, existing(account, customer)))
  }

  /** A quota below what is used drops nothing. */
  setQuota(customer: string, quota: number): Promise<Usage> {
    return this.change(customer, async (account) => {
      existing(account, customer).setQuota(quota)
      return usageOf(customer, account)
    })
  }

  #read<T>(customer: string, read: (account: Account) => Promise<T>): Promise<T> {
    return this.#parts.pinSet.transact(async (records) => read(await Account.open(records, customer)))
  }

  async #forWaiting(cid: string, act: (account: Account, own: CustomerPin) => Promise<void>): Promise<void> {
    for (const { customer } of (await this.#parts.pinSet.get(cid))?.requests.filter(isWaiting) ?? [])
      await this.change(customer as string, async (account) => act(account, await account.get(cid)))
  }
}

function existing(account: Account, customer: string): Account {
  if (account.exists) return account
  throw new NotFoundError(`There is no customer ${quote(customer)}.`)
}
