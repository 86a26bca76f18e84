import type { Write } from '@stowage/datastore-core'
import { addWrite, batchFor, codeOf, unlessAbsent } from '@stowage/datastore-core/internal'
import { type Datastore, NotOpenError, supports } from '@stowage/interface-datastore'
import { OWNER_KEY } from './format.js'

/**
 * Makes atomic writes. In a store with transactions, which others may reach, each is on the condition of a mark.
 * Opening replaces that, which stops any earlier user. So does a write of unknown outcome, which could otherwise
 * arrive after a later one and move a head back.
 */
export class Committer {
  readonly #store: Datastore
  readonly #label: string
  readonly #id = crypto.randomUUID()
  #doubts = 0
  #doubtsSettled = 0

  private constructor(store: Datastore, label: string) {
    this.#store = store
    this.#label = label
  }

  static async on(store: Datastore, label: string): Promise<Committer> {
    const committer = new Committer(store, label)
    if (supports(store, 'transactions')) await store.put(OWNER_KEY, committer.#newMark())
    return committer
  }

  async commit(writes: Write[]): Promise<void> {
    const store = this.#store
    if (!supports(store, 'transactions')) {
      const batch = batchFor(store)
      for (const write of writes) addWrite(batch, write)
      return await batch.commit()
    }
    for (;;) {
      const doubts = this.#doubts
      const transaction = store.transaction()
      if (
        !new TextDecoder().decode(await unlessAbsent(() => transaction.get(OWNER_KEY))).startsWith(this.#id)
      )
        throw new NotOpenError(
          `Cannot write to ${this.#label}: it has been opened elsewhere since. Use it in one place.`,
        )
      if (doubts > this.#doubtsSettled) transaction.put(OWNER_KEY, this.#newMark())
      for (const write of writes) addWrite(transaction, write)
      try {
        await transaction.commit()
        this.#doubtsSettled = Math.max(this.#doubtsSettled, doubts)
        return
      } catch (error) {
        if (codeOf(error) === 'ERR_UNKNOWN_OUTCOME') this.#doubts++
        if (codeOf(error) !== 'ERR_CONFLICT') throw error
      }
    }
  }

  #newMark(): Uint8Array {
    return new TextEncoder().encode(`${this.#id} ${crypto.randomUUID()}`)
  }
}
