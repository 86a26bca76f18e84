import { formatBytes, inGroups } from '@stowage/datastore-core/internal'
import { HttpError } from '@stowage/http/internal'
import { LimitExceededError } from '@stowage/interface-datastore'
import {
  type FoundRequest,
  type NewRequest,
  noRequest,
  type OwnRequests,
  type Requests,
} from '../operations/requests.js'
import type { Parts } from '../peer/parts.js'
import { cidInId, type Pin } from '../state/pin.js'
import type { Account } from './account.js'
import { activeIn, type CustomerPin, type CustomerRequest, entryOf, requestsKey } from './records.js'

/** Each of them has peers fetching, or takes room in the shared store, and no quota counts it. */
const MAX_UNCHARGED = 1000
const MAX_RECORD_BYTES = 256 * 1024
/** Charging a pin ends all that it replaces in one transaction, whose keys etcd limits. */
const MAX_REPLACEMENTS = 20

const tooMany = (message: string): HttpError => new HttpError(429, 'ERR_BUSY', message)

/** One customer's requests of the Pinning Service API. */
export class CustomerRequests implements OwnRequests {
  readonly #parts: Parts
  readonly #requests: Requests
  readonly #customer: string

  constructor(parts: Parts, requests: Requests, customer: string) {
    this.#parts = parts
    this.#requests = requests
    this.#customer = customer
  }

  async find(id: string, signal: AbortSignal): Promise<FoundRequest> {
    for await (const found of this.list([cidInId(id)], signal)) if (found.request.id === id) return found
    return noRequest(id)
  }

  async *list(cids: string[], signal: AbortSignal): AsyncGenerator<FoundRequest> {
    const { customers, pinSet } = this.#parts
    const stored =
      cids.length > 0 ? await this.#recordsOf(cids) : customers.pinsOf(this.#customer, { signal })
    for await (const group of inGroups(stored, (key) => ({ key }), signal)) {
      const pins = await pinSet.getMany(
        group.map(({ key }) => key.cid),
        { signal },
      )
      for (const [at, { key: own }] of group.entries()) {
        // The two were not read together, so only a transaction can tell that the pin is really gone.
        const isInDoubt = activeIn(own).length > 0 && entryOf(pins[at], this.#customer) === undefined
        yield* isInDoubt
          ? await customers.change(this.#customer, (account) => shownBy(account, own.cid))
          : shown(own, pins[at])
      }
    }
  }

  add(wanted: NewRequest): Promise<FoundRequest> {
    return this.#add(wanted, undefined)
  }

  /** The old request is hidden at once. It ends when the new one is charged, and comes back if that does not fit. */
  replace(id: string, wanted: NewRequest): Promise<FoundRequest> {
    return this.#add(wanted, id)
  }

  /** Also removes the request that it was to replace. */
  async remove(id: string): Promise<void> {
    let wasFound = false
    await this.#parts.customers.change(this.#customer, async (account) => {
      const request = await visibleIn(account, id)
      if (request === undefined) return
      wasFound = true
      await account.drop(id)
      if (request.replaces !== undefined) await account.drop(request.replaces)
    })
    if (!wasFound) noRequest(id)
  }

  async #add(wanted: NewRequest, oldId: string | undefined): Promise<FoundRequest> {
    const { cid } = wanted
    const request = await this.#requests.newRequest(wanted, this.#customer)
    return await this.#parts.customers.change(this.#customer, async (account) => {
      const own = await account.get(cid)
      if (!own.requests.some(({ id }) => id === request.id)) {
        const uncharged = account.uncharged
        const replaces = oldId && (await hide(account, oldId))
        const peers = (oldId && account.pinOf(cidInId(oldId))?.allocations) || []
        const bytes = await account.add(cid, { ...request, replaces }, () =>
          this.#requests.newPin(cid, {}, peers),
        )
        if (own.size === undefined && (await account.roomFor(own)) === 0)
          throw new HttpError(
            409,
            'ERR_QUOTA_EXCEEDED',
            `The quota of ${formatBytes(account.quota)} is used up. Remove a pin, or ask for more.`,
          )
        if (bytes > MAX_RECORD_BYTES)
          throw new LimitExceededError(
            `Your requests for one CID may take ${MAX_RECORD_BYTES} bytes together.`,
          )
        if (account.uncharged > Math.max(uncharged, MAX_UNCHARGED))
          throw tooMany(
            `${MAX_UNCHARGED} requests are waiting or have failed. Wait, or remove the failed ones.`,
          )
        if (own.requests.filter(({ replaces }) => replaces).length > MAX_REPLACEMENTS)
          throw tooMany(`${MAX_REPLACEMENTS} replacements are waiting for this CID. Wait until it is pinned.`)
      }
      return { cid, pin: account.pinOf(cid), request }
    })
  }

  async #recordsOf(cids: string[]): Promise<CustomerPin[]> {
    const found = await this.#parts.pinSet.transact((records) =>
      Promise.all(cids.map((cid) => records.get<CustomerPin>(requestsKey(this.#customer, cid)))),
    )
    return found.filter((own) => own !== undefined)
  }
}

const shown = ({ cid, size, requests }: CustomerPin, pin: Pin | undefined): FoundRequest[] =>
  requests
    .filter(({ isReplaced }) => !isReplaced)
    .map((request) => {
      const { failure } = request
      return {
        cid,
        request,
        failure,
        pin: failure === undefined ? pin : undefined,
        isUncharged: size === undefined,
      }
    })

const shownBy = async (account: Account, cid: string): Promise<FoundRequest[]> =>
  shown(await account.get(cid), account.pinOf(cid))

const visibleIn = async (account: Account, id: string): Promise<CustomerRequest | undefined> =>
  (await account.get(cidInId(id))).requests.find((request) => request.id === id && !request.isReplaced)

/** Resolves to the id of the request whose content has to stay until the replacement is charged. */
async function hide(account: Account, id: string): Promise<string | undefined> {
  const old = (await visibleIn(account, id)) ?? noRequest(id)
  // One that has failed keeps nothing, and one that is itself a waiting replacement hands on what it was to replace.
  if (old.failure !== undefined || old.replaces !== undefined) return (await account.drop(id))?.replaces
  old.isReplaced = true
  return id
}
