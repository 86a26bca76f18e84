import { CustomerRequests } from '../customers/customer-requests.js'
import type { Caller } from '../customers/tokens.js'
import type { Parts } from '../peer/parts.js'
import { PinnedContent } from '../reading/pinned-content.js'
import { Pinning } from './pinning.js'
import { type OwnRequests, Requests } from './requests.js'
import { Statuses } from './statuses.js'
import { Uploads } from './uploads.js'

/** What the three APIs ask of a peer. */
export class Operations {
  readonly parts: Parts
  readonly content: PinnedContent
  readonly pinning: Pinning
  readonly requests: Requests
  readonly statuses: Statuses
  readonly uploads: Uploads

  constructor(parts: Parts) {
    this.parts = parts
    this.content = new PinnedContent(parts)
    this.pinning = new Pinning(parts)
    this.requests = new Requests(parts, this.pinning)
    this.statuses = new Statuses(parts)
    this.uploads = new Uploads(parts, this.pinning)
  }

  requestsOf({ customer }: Caller): OwnRequests {
    return customer === undefined ? this.requests : new CustomerRequests(this.parts, this.requests, customer)
  }
}
