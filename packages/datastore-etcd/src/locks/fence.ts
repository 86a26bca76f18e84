import type { AbortOptions } from '@stowage/interface-datastore'
import { type Compare, createdAt, type Entry } from '../wire/messages.js'
import type { Line } from './line.js'
import { type Claim, staleToken } from './terms.js'

/** The condition, for a write, that a claim still holds its lock. */
export class Fence {
  readonly #claim: Claim
  readonly #line: Line
  #condition: Compare | undefined

  constructor(claim: Claim, line: Line) {
    this.#claim = claim
    this.#line = line
  }

  async condition(options: AbortOptions): Promise<Compare> {
    if (this.#condition !== undefined) return this.#condition
    const place = await this.#line.holder(this.#claim.token, options)
    if (place === undefined) throw staleToken(this.#claim)
    this.#condition = createdAt(place.key, place.token)
    return this.#condition
  }

  /** Takes what a write whose conditions failed has found under the condition's key. */
  check(found: Entry | undefined): void {
    if (Number(found?.created) !== this.#claim.token) throw staleToken(this.#claim)
  }
}
