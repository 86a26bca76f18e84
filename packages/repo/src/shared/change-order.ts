import { WriteOrder } from '@stowage/datastore-core/internal'
import type { Subjects } from './calls.js'

/** Runs the changes that concern one tag, pin, block or key one at a time, in the order of their arrival. */
export class ChangeOrder {
  readonly #orders = new Map<Subjects[0], WriteOrder>()
  #blockDeletes = 0

  /** While this is `false`, puts of blocks have nothing to wait for, and are spared the cost of being ordered. */
  get hasBlockDeletes(): boolean {
    return this.#blockDeletes > 0
  }

  async change(subjects: Subjects, work: () => Promise<void>): Promise<void> {
    const deletes = subjects[0] === 'blocks' ? 1 : 0
    this.#blockDeletes += deletes
    try {
      await this.after(subjects, work)
    } finally {
      this.#blockDeletes -= deletes
    }
  }

  after([kind, keys]: Subjects, work: () => Promise<void>): Promise<void> {
    const order = this.#orders.get(kind) ?? new WriteOrder()
    this.#orders.set(kind, order)
    return order.run(keys, work)
  }
}
