import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { quote } from '@stowage/datastore-core/internal'
import { NotFoundError } from '@stowage/interface-datastore'
import type { Parts } from '../peer/parts.js'
import {
  cidInId,
  keptByRequests,
  type Pin,
  type PinRequest,
  type PinTerms,
  withoutRequests,
} from '../state/pin.js'
import { newPinFields, type Pinning } from './pinning.js'

/** Up to this many peers take turns at the milliseconds. More would slow each of them down. */
const MAX_TURNS = 5

export type NewRequest = Pick<PinRequest, 'name' | 'origins' | 'meta'> & { cid: string }

export interface FoundRequest {
  cid: string
  pin: Pin | undefined
  request: PinRequest
  /** Why a customer's request has failed for good. */
  failure?: string | undefined
  /** A customer's request is not `pinned` before it is charged. */
  isUncharged?: boolean | undefined
}

/** The requests of the admin, or of one customer. Nobody else's exist for it. */
export interface OwnRequests {
  find(id: string, signal: AbortSignal): Promise<FoundRequest>
  /** Without CIDs, all of them. */
  list(cids: string[], signal: AbortSignal): AsyncIterable<FoundRequest>
  add(wanted: NewRequest): Promise<FoundRequest>
  replace(id: string, wanted: NewRequest): Promise<FoundRequest>
  remove(id: string): Promise<void>
}

export function noRequest(id: string): never {
  throw new NotFoundError(`There is no pin request ${quote(id)}.`)
}

/** What the admin sees of a pin as requests. One that was made another way is a request whose id is its CID. */
function requestsOf(pin: Pin): PinRequest[] {
  const own = { id: pin.cid, created: pin.created, name: pin.name || undefined, meta: pin.metadata }
  return [
    ...(pin.isOnlyRequested ? [] : [own]),
    ...pin.requests.filter(({ replacedBy, customer }) => replacedBy === undefined && customer === undefined),
  ]
}

/** The admin's requests of the Pinning Service API, which are kept in their pins' records. */
export class Requests implements OwnRequests {
  readonly #parts: Parts
  readonly #pinning: Pinning
  /** By customer, so that many requests of one do not delay the others'. */
  readonly #lastCreated = new Map<string | undefined, number>()

  constructor(parts: Parts, pinning: Pinning) {
    this.#parts = parts
    this.#pinning = pinning
  }

  async find(id: string): Promise<FoundRequest & { pin: Pin }> {
    const pin = await this.#parts.pinSet.get(cidInId(id))
    const request = pin && requestsOf(pin).find((request) => request.id === id)
    return pin && request ? { cid: pin.cid, pin, request } : noRequest(id)
  }

  async *list(cids: string[], signal: AbortSignal): AsyncGenerator<FoundRequest> {
    const { pinSet } = this.#parts
    for await (const pin of cids.length > 0
      ? await pinSet.getMany(cids, { signal })
      : pinSet.list({ signal }))
      if (pin !== undefined) for (const request of requestsOf(pin)) yield { cid: pin.cid, pin, request }
  }

  /** A new pin starts on `peers`, if they can take it. */
  async add(wanted: NewRequest, peers: string[] = []): Promise<FoundRequest> {
    const { cid, name, meta } = wanted
    const request = await this.newRequest(wanted)
    const pin = await this.#parts.pinSet.update(cid, (known) => {
      if (known?.requests.some(({ id }) => id === request.id)) return known
      const base = known ?? this.newPin(cid, { name, metadata: meta }, peers)
      const isOnlyRequested = base.isOnlyRequested === true
      return { ...base, direct: false, isOnlyRequested, requests: [...base.requests, request] }
    })
    return { cid, pin, request }
  }

  async newRequest({ cid, ...details }: NewRequest, customer?: string): Promise<PinRequest> {
    const created = await this.#nextTime(customer)
    return { ...details, id: `${cid}-${randomBytes(8).toString('hex')}`, created }
  }

  /** A pin for a first request, which is not in it yet. */
  newPin(cid: string, given: Partial<PinTerms>, peers: string[]): Pin {
    const terms = this.#pinning.termsOf(given)
    return this.#pinning.allocated({
      ...newPinFields(cid),
      ...terms,
      allocations: peers,
      isOnlyRequested: true,
    })
  }

  async remove(id: string): Promise<void> {
    const { cid } = (await this.find(id)).pin
    await this.#parts.pinSet.update(
      cid,
      (pin) => pin && (id === cid ? keptByRequests(pin) : withoutRequests(pin, (one) => one.id === id)),
    )
  }

  /** The old request is hidden at once, but keeps its blocks until the new one has its copies. */
  async replace(id: string, wanted: NewRequest): Promise<FoundRequest> {
    const { pin: old, request } = await this.find(id)
    const added = await this.add(wanted, old.allocations)
    await this.#parts.pinSet.update(old.cid, (pin) => {
      if (pin === undefined) return undefined
      const requests = [
        ...pin.requests.filter((one) => one.id !== id),
        { ...request, replacedBy: wanted.cid },
      ]
      return id === pin.cid ? keptByRequests({ ...pin, requests }) : { ...pin, requests }
    })
    return added
  }

  /** Clients page by a request's time, so each gets a millisecond of its own, and waits until that has come. */
  async #nextTime(customer: string | undefined): Promise<string> {
    const { id, roster } = this.#parts
    const peers = [...new Set([id, ...roster.members.keys()])].sort()
    const turns = Math.min(peers.length, MAX_TURNS)
    const last = this.#lastCreated.get(customer) ?? 0
    // If the clock has been set back, times may repeat, which `pageOf` allows for.
    let time = Math.max(Date.now(), last < Date.now() + 10_000 ? last + 1 : 0)
    while (time % turns !== peers.indexOf(id) % turns) time++
    this.#lastCreated.set(customer, time)
    if (time > Date.now()) await sleep(time - Date.now())
    return new Date(time).toJSON().replace('Z', '000000Z')
  }
}
