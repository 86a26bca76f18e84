import type { Write } from '@stowage/datastore-core'
import { addWrite, batchFor, hasCode, unlessAbsent } from '@stowage/datastore-core/internal'
import { type Datastore, NotOpenError, supports } from '@stowage/interface-datastore'
import { OWNER_KEY } from './format.js'

/**
 * Makes atomic writes. Other processes may reach a store with transactions, so there each write is conditional on
 * an owner token. Opening replaces the token, which stops any earlier user. The token is also replaced after a write
 * of unknown outcome, which could otherwise arrive after a later write and move a head back.
 */
export class FencedWriter {
  readonly #store: Datastore
  readonly #label: string
  readonly #id = crypto.randomUUID()
  #unknownOutcomes = 0
  #unknownOutcomesFenced = 0

  private constructor(store: Datastore, label: string) {
    this.#store = store
    this.#label = label
  }

  static async on(store: Datastore, label: string): Promise<FencedWriter> {
    const writer = new FencedWriter(store, label)
    if (supports(store, 'transactions')) await store.put(OWNER_KEY, writer.#newToken())
    return writer
  }

  async commit(writes: Write[]): Promise<void> {
    const store = this.#store
    if (!supports(store, 'transactions')) {
      const batch = batchFor(store)
      for (const write of writes) addWrite(batch, write)
      return await batch.commit()
    }
    for (;;) {
      const unknownOutcomes = this.#unknownOutcomes
      const transaction = store.transaction()
      if (
        !new TextDecoder().decode(await unlessAbsent(() => transaction.get(OWNER_KEY))).startsWith(this.#id)
      )
        throw new NotOpenError(
          `Cannot write to ${this.#label}: it has been opened elsewhere since. Use it in one place.`,
        )
      if (unknownOutcomes > this.#unknownOutcomesFenced) transaction.put(OWNER_KEY, this.#newToken())
      for (const write of writes) addWrite(transaction, write)
      try {
        await transaction.commit()
        this.#unknownOutcomesFenced = Math.max(this.#unknownOutcomesFenced, unknownOutcomes)
        return
      } catch (error) {
        if (hasCode(error, 'ERR_UNKNOWN_OUTCOME')) this.#unknownOutcomes++
        if (!hasCode(error, 'ERR_CONFLICT')) throw error
      }
    }
  }

  #newToken(): Uint8Array {
    return new TextEncoder().encode(`${this.#id} ${crypto.randomUUID()}`)
  }
}
