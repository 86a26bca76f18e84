import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { quote } from '@stowage/datastore-core/internal'
import { NotFoundError } from '@stowage/interface-datastore'
import type { Parts } from '../peer/parts.js'
import { keptByRequests, type Pin, type PinRequest, withoutRequests } from '../state/pin.js'
import { newPinFields, type Pinning } from './pinning.js'

/** Up to this many peers take turns at the milliseconds. More would slow each of them down. */
const MAX_TURNS = 5

export type NewRequest = Pick<PinRequest, 'name' | 'origins' | 'meta'> & { cid: string }

export interface FoundRequest {
  pin: Pin
  request: PinRequest
}

/** What the Pinning Service API shows of a pin. One that was made another way is a request whose id is its CID. */
export function requestsOf(pin: Pin): PinRequest[] {
  const own = { id: pin.cid, created: pin.created, name: pin.name || undefined, meta: pin.metadata }
  return [
    ...(pin.isOnlyRequested ? [] : [own]),
    ...pin.requests.filter(({ replacedBy }) => replacedBy === undefined),
  ]
}

/** The requests of the Pinning Service API. An id begins with its pin's CID. */
export class Requests {
  readonly #parts: Parts
  readonly #pinning: Pinning
  #lastCreated = 0

  constructor(parts: Parts, pinning: Pinning) {
    this.#parts = parts
    this.#pinning = pinning
  }

  async find(id: string): Promise<FoundRequest> {
    const [, cid] = /^([a-zA-Z0-9]+)(-\w+)?$/.exec(id) ?? []
    const pin = cid === undefined ? undefined : await this.#parts.pinSet.get(cid)
    const request = pin && requestsOf(pin).find((request) => request.id === id)
    if (pin !== undefined && request !== undefined) return { pin, request }
    throw new NotFoundError(`There is no pin request ${quote(id)}.`)
  }

  /** A new pin starts on `peers`, if they can take it. */
  async add({ cid, ...details }: NewRequest, peers: string[] = []): Promise<FoundRequest> {
    const request = {
      ...details,
      id: `${cid}-${randomBytes(8).toString('hex')}`,
      created: await this.#nextTime(),
    }
    const terms = this.#pinning.termsOf({ name: details.name, metadata: details.meta })
    const pin = await this.#parts.pinSet.update(cid, (known) => {
      if (known?.requests.some(({ id }) => id === request.id)) return known
      const base =
        known ??
        this.#pinning.allocated({ ...newPinFields(cid), ...terms, allocations: peers, isOnlyRequested: true })
      return { ...base, direct: false, requests: [...base.requests, request] }
    })
    return { pin: pin as Pin, request }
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
  async #nextTime(): Promise<string> {
    const { id, roster } = this.#parts
    const peers = [...new Set([id, ...roster.members.keys()])].sort()
    const turns = Math.min(peers.length, MAX_TURNS)
    // If the clock has been set back, times may repeat, which `pageOf` allows for.
    let time = Math.max(Date.now(), this.#lastCreated < Date.now() + 10_000 ? this.#lastCreated + 1 : 0)
    while (time % turns !== peers.indexOf(id) % turns) time++
    this.#lastCreated = time
    if (time > Date.now()) await sleep(time - Date.now())
    return new Date(time).toJSON().replace('Z', '000000Z')
  }
}
