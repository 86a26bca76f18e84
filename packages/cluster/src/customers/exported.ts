// Customers' requests in an export, where they stand in their pins' `requests` with their owners.
import type { Pin, PinRequest } from '../state/pin.js'
import type { PinSet } from '../state/pin-set.js'
import { encode, keyIn } from '../state/records.js'
import type { Customers } from './customers.js'
import { activeIn, CUSTOMERS, type CustomerPin, type CustomerRecord, requestsKey } from './records.js'

/** With the pin's own record, this stays within the longest line that an import reads. */
const MAX_BYTES_ON_A_LINE = 512 * 1024

export type ExportedRequest = PinRequest & { quota?: number | undefined }

/** The pin with its customers' requests in the place of their entries. It comes again if they need more lines. */
export async function* withCustomersRequests(pinSet: PinSet, pin: Pin): AsyncGenerator<Pin> {
  let requests: ExportedRequest[] = pin.requests.filter(({ customer }) => customer === undefined)
  let bytes = 0
  for (const entry of pin.requests) {
    const { customer } = entry
    if (customer === undefined) continue
    const [own, account] = await pinSet.transact((records) =>
      Promise.all([
        records.get<CustomerPin>(requestsKey(customer, pin.cid)),
        records.get<CustomerRecord>(keyIn(CUSTOMERS, customer)),
      ]),
    )
    const active = own === undefined ? [] : activeIn(own)
    // If they have ended since the pin was listed, the entry keeps the export true to that moment.
    for (const { id, created, name, origins, meta } of active.length > 0 ? active : [entry]) {
      const request = { id, created, name, origins, meta, customer, size: entry.size, quota: account?.quota }
      const { length } = encode(request)
      if (bytes + length > MAX_BYTES_ON_A_LINE) {
        yield { ...pin, requests }
        ;[requests, bytes] = [[], 0]
      }
      requests.push(request)
      bytes += length
    }
  }
  yield { ...pin, requests }
}

/** What was charged stays charged, whatever the quota. A customer that is known keeps its quota. */
export async function restoreRequests(customers: Customers, pin: Pin, newPin: () => Pin): Promise<void> {
  const exported: ExportedRequest[] = pin.requests
  for (const customer of new Set(exported.flatMap(({ customer }) => customer ?? [])))
    await customers.change(customer, async (account) => {
      const own = await account.get(pin.cid)
      for (const { customer: owner, size, quota = Infinity, ...request } of exported) {
        if (owner !== customer) continue
        if (!account.exists) account.setQuota(quota)
        if (activeIn(own).some(({ id }) => id === request.id)) continue
        await account.drop(request.id)
        await account.add(pin.cid, request, newPin)
        if (size !== undefined && own.size === undefined) await account.setSize(own, size)
      }
    })
}
