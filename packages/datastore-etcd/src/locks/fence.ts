import type { AbortOptions } from '@stowage/interface-datastore'
import { type Compare, createdAt, type Entry } from '../wire/messages.js'
import type { LockQueue } from './lock-queue.js'
import { type Claim, staleToken } from './terms.js'

/** The condition, for a write, that a claim still holds its lock. */
export class Fence {
  readonly #claim: Claim
  readonly #queue: LockQueue
  #condition: Compare | undefined

  constructor(claim: Claim, queue: LockQueue) {
    this.#claim = claim
    this.#queue = queue
  }

  async condition(options: AbortOptions): Promise<Compare> {
    if (this.#condition !== undefined) return this.#condition
    const entry = await this.#queue.holder(this.#claim.token, options)
    if (entry === undefined) throw staleToken(this.#claim)
    this.#condition = createdAt(entry.key, entry.token)
    return this.#condition
  }

  /** After a write's conditions have failed, throws if the lock was the cause. `found` is the entry at the lock's key. */
  check(found: Entry | undefined): void {
    if (Number(found?.created) !== this.#claim.token) throw staleToken(this.#claim)
  }
}
