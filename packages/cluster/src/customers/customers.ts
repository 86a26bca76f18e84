import type { BaseDatastore } from '@stowage/datastore-core'
import type { Settings } from '../peer/options.js'
import type { Pin } from '../state/pin.js'
import type { PinSet } from '../state/pin-set.js'
import type { Roster } from '../state/roster.js'

interface Parts {
  store: BaseDatastore
  pinSet: PinSet
  roster: Roster
  settings: Settings
}

/** Who has asked for a pin, and what they may store. */
export class Customers {
  readonly parts: Parts

  constructor(parts: Parts) {
    this.parts = parts
  }

  isCharged(_pin: Pin): boolean {
    return true
  }

  async demandOf(pin: Pin): Promise<{ maxBytes: number; origins: string[] }> {
    return { maxBytes: Infinity, origins: pin.requests.flatMap(({ origins = [] }) => origins) }
  }

  async charge(_cid: string, _size: number): Promise<void> {}

  async refuse(_cid: string, _maxBytes: number): Promise<void> {}
}
