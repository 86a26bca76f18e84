// What the shared store holds of customers. docs/cluster-customers.md describes the format.
import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError, Key } from '@stowage/interface-datastore'
import type { Pin, PinRequest } from '../state/pin.js'
import { keyIn } from '../state/records.js'

export const CUSTOMERS = new Key('/customers')
const REQUESTS = new Key('/requests')

export interface CustomerRecord {
  quota?: number | undefined
  /** The sum of the sizes of its pins. */
  used: number
  /** How many of its requests are waiting for their size, or have failed. */
  uncharged: number
}

export interface CustomerRequest extends Pick<PinRequest, 'id' | 'created' | 'name' | 'origins' | 'meta'> {
  /** Why it has failed for good. It no longer keeps the pin. */
  failure?: string | undefined
  /** The id of the request that ends once this one is charged. */
  replaces?: string | undefined
  /** It is hidden, and comes back if its replacement fails. */
  isReplaced?: true | undefined
}

/** One customer's requests for one CID, which are charged once together. */
export interface CustomerPin {
  cid: string
  /** Set once it is charged. */
  size?: number | undefined
  requests: CustomerRequest[]
}

export const requestsFolder = (customer: string): Key => keyIn(REQUESTS, customer)
export const requestsKey = (customer: string, cid: string): Key => keyIn(requestsFolder(customer), cid)

/** The requests that keep the pin. */
export const activeIn = ({ requests }: CustomerPin): CustomerRequest[] =>
  requests.filter(({ failure }) => failure === undefined)

/** What stands for all of a customer's requests in the pin's own record. */
export const entryOf = (pin: Pin | undefined, customer: string): PinRequest | undefined =>
  pin?.requests.find((request) => request.customer === customer)

export function checkCustomer(name: unknown): string {
  if (typeof name === 'string' && /^[a-z0-9][\w.@+-]{0,63}$/i.test(name)) return name
  throw new InvalidParametersError(
    `A customer's name is 1 to 64 letters, digits and . _ @ + -, and begins with a letter or digit. ${quote(String(name))} is not.`,
  )
}
