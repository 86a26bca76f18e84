import { randomInt } from 'node:crypto'
import { parseCid } from '@stowage/dag/internal'
import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { InvalidCidError } from '@stowage/repo'

export const EVERYWHERE = -1
/** A CID has to fit in the name of a proxy pin. */
const MAX_CID_LENGTH = 200
const MAX_NAME_LENGTH = 255
export const MAX_ORIGINS = 100

export interface Replication {
  min: number
  max: number
}

/** What a user asks of a pin. */
export interface PinTerms extends Replication {
  direct: boolean
  name: string
  metadata: Record<string, string>
  /** Peers that come first when it is allocated. */
  preferred: string[]
  /** Milliseconds since 1970. */
  expiresAt?: number | undefined
  /** Multiaddrs at which the content is said to be. */
  origins?: string[] | undefined
}

/** A request of the Pinning Service API. Several can share one pin. */
export interface PinRequest {
  id: string
  created: string
  name?: string | undefined
  origins?: string[] | undefined
  meta?: Record<string, string> | undefined
  /** The CID that has replaced this request, which lasts only until that CID has its copies. */
  replacedBy?: string
  /** Set on the one entry that stands for all of a customer's requests, which are in a record of their own. */
  customer?: string | undefined
  /** The bytes that this customer has been charged for the pin. */
  size?: number | undefined
}

export interface Pin extends PinTerms {
  cid: string
  created: string
  /** Empty for a pin that is everywhere. */
  allocations: string[]
  requests: PinRequest[]
  /**
   * Only requests keep the pin, so it is removed with the last of them. `null` is `false`, and also marks the admin's
   * direct pin, which is recursive only while customers' requests last. Version 0.1.0 sets this field when the admin pins
   * recursively, and so clears the mark. It would keep a field of its own, and the DAG would later be lost.
   */
  isOnlyRequested: boolean | null
}

export const wasDirect = (pin: Pin): boolean => pin.isOnlyRequested === null

/** Whether a customer's entry still waits for the pin's size. */
export const isWaiting = ({ customer, size }: PinRequest): boolean =>
  customer !== undefined && size === undefined

/** Whether the whole DAG is wanted apart from customers' entries, and so without a quota. */
export const isRecursiveForAdmin = (pin: Pin): boolean =>
  !pin.direct &&
  (!(pin.isOnlyRequested || wasDirect(pin)) || pin.requests.some(({ customer }) => customer === undefined))

/** The mode that the admin has asked for, which customers' requests do not change. */
export const isDirectForAdmin = (pin: Pin): boolean =>
  pin.direct || (wasDirect(pin) && !isRecursiveForAdmin(pin))

/** Whether the whole DAG can be read back. Otherwise, requests that are never charged would be hosted for free. */
export const isWhollyServed = (pin: Pin | undefined): boolean =>
  pin !== undefined && (isRecursiveForAdmin(pin) || pin.requests.some(({ size }) => size !== undefined))

/** The mode in which the admin's pin is stored over an earlier one. */
export function modeOver(known: Pin | undefined, direct: boolean): Pick<Pin, 'direct' | 'isOnlyRequested'> {
  if (!direct || known?.direct !== false) return { direct, isOnlyRequested: false }
  return { direct: false, isOnlyRequested: isRecursiveForAdmin(known) ? false : null }
}

export const isAllocatedTo = ({ min, allocations }: Pick<Pin, 'min' | 'allocations'>, id: string): boolean =>
  min === EVERYWHERE || allocations.includes(id)

export function cidOf(text: string): string {
  const cid = parseCid(text).toString()
  if (cid.length <= MAX_CID_LENGTH) return cid
  throw new InvalidCidError(`${quote(text)} is longer than ${MAX_CID_LENGTH} characters.`)
}

/** A request's id begins with its pin's CID. Text that is no id gives a name that no pin has. */
export const cidInId = (id: string): string => /^([a-zA-Z0-9]{1,200})(-\w+)?$/.exec(id)?.[1] ?? 'none'

/** A time with nine digits after the second. The Pinning Service API pages by these, so no two should be the same. */
export const timestamp = (time = Date.now()): string =>
  new Date(time).toJSON().replace('Z', `${String(randomInt(1e6)).padStart(6, '0')}Z`)

/** A factor that is absent or 0 takes its default, adjusted so that the minimum is not above the maximum. */
export function replicationOf(given: Partial<Replication>, defaults: Replication): Replication {
  const follows = (other: number, usual: number, pick: typeof Math.min): number =>
    other === EVERYWHERE || usual === EVERYWHERE ? other : pick(other, usual)
  const min = given.min || (given.max ? follows(given.max, defaults.min, Math.min) : defaults.min)
  const max = given.max || (given.min ? follows(given.min, defaults.max, Math.max) : defaults.max)
  const isCounted = Number.isInteger(min) && Number.isInteger(max) && min >= 1 && min <= max
  if (isCounted || (min === EVERYWHERE && max === EVERYWHERE)) return { min, max }
  throw new InvalidParametersError(
    `Replication is from a minimum of 1 or more up to a maximum, or -1 in both for every peer. It cannot be ${min} to ${max}.`,
  )
}

export function checkName(name: unknown): string {
  if (typeof name === 'string' && [...name].length <= MAX_NAME_LENGTH) return name
  throw new InvalidParametersError(`A pin's name is text of up to ${MAX_NAME_LENGTH} characters.`)
}

export function checkMetadata(metadata: unknown): Record<string, string> {
  const isRecord = typeof metadata === 'object' && metadata !== null && !Array.isArray(metadata)
  if (isRecord && Object.values(metadata).every((value) => typeof value === 'string'))
    return metadata as Record<string, string>
  throw new InvalidParametersError("A pin's metadata is an object whose values are text.")
}

export function checkTexts(what: string, list: unknown, maxLength: number): string[] {
  if (Array.isArray(list) && list.length <= maxLength && list.every((item) => typeof item === 'string'))
    return list
  throw new InvalidParametersError(`${what} is a list of up to ${maxLength} texts.`)
}

/** IPFS Cluster's client fails on a listing in which an origin is not a multiaddr. */
export function checkOrigins(list: unknown): string[] | undefined {
  const origins = checkTexts('origins', list ?? [], MAX_ORIGINS)
  const wrong = origins.find((origin) => !origin.startsWith('/'))
  if (wrong === undefined) return origins.length > 0 ? origins : undefined
  throw new InvalidParametersError(
    `An origin is a multiaddr, such as /dns4/example.org/tcp/443/https, not ${quote(wrong)}.`,
  )
}

/** What is left of a pin once only its requests keep it, or those of them that pass a test. */
export function keptByRequests(
  pin: Pin,
  stays: (request: PinRequest) => boolean = () => true,
): Pin | undefined {
  const requests = pin.requests.filter(stays)
  if (requests.length === 0) return undefined
  return { ...pin, requests, isOnlyRequested: true, expiresAt: undefined }
}

export function withoutRequests(pin: Pin, goes: (request: PinRequest) => boolean): Pin | undefined {
  const stays = (request: PinRequest): boolean => !goes(request)
  if (pin.isOnlyRequested) return keptByRequests(pin, stays)
  const requests = pin.requests.filter(stays)
  const isDirectAgain = wasDirect(pin) && requests.length === 0
  return { ...pin, requests, ...(isDirectAgain && { direct: true, isOnlyRequested: false }) }
}
