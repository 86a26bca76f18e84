import { abortable, Mutex, pagesOf, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, byKey, type Datastore, type Key } from '@stowage/interface-datastore'
import { ifThereIsRoom } from '../errors.js'
import { cidIn, EXPIRIES, hasExpired, timeIn } from '../pins/pin-format.js'
import { isProxyPin } from '../pins/tag-format.js'
import type { PinWriter } from './pin-writer.js'

/** Removes pins that have lapsed. No timer runs: whatever depends on them calls `catchUp` first. */
export class Expiry {
  readonly #store: Datastore
  readonly #writer: PinWriter
  readonly #mutex = new Mutex()
  /** No pin lapses before this time. */
  #next = 0

  constructor(store: Datastore, writer: PinWriter) {
    this.#store = store
    this.#writer = writer
  }

  note(expiresAt: Date | undefined): void {
    this.#next = Math.min(this.#next, expiresAt?.getTime() ?? Infinity)
  }

  /** On a disk too full to remove them they stay, and keep their blocks. */
  catchUp({ signal }: AbortOptions): Promise<void> {
    const catchingUp = this.#mutex.run(async () => {
      if (Date.now() < this.#next) return
      this.#next = Infinity
      let isDone = false
      try {
        isDone = await ifThereIsRoom(this.#removeLapsed(Date.now(), signal))
      } finally {
        if (!isDone) this.#next = 0
      }
    })
    return abortable(catchingUp, signal)
  }

  async #removeLapsed(now: number, signal: AbortSignal | undefined): Promise<void> {
    for await (const keys of pagesOf(this.#store.queryKeys({ under: EXPIRIES, orders: [byKey] }))) {
      throwIfAborted(signal)
      await Promise.all(keys.filter((key) => timeIn(key) <= now).map((key) => this.#remove(key)))
      const next = keys.find((key) => timeIn(key) > now)
      if (next !== undefined) return this.note(new Date(timeIn(next)))
    }
  }

  async #remove(key: Key): Promise<void> {
    const cid = cidIn(key)
    if (isProxyPin({ cid, id: key.baseNamespace() })) {
      await this.#writer.changeTag({ oldProxy: cid, others: [{ key, value: null }] })
      return
    }
    const removed = await this.#writer.inOrder([cid], () => this.#writer.remove(cid, hasExpired))
    // Kubo has replaced or removed the pin.
    if (removed.length === 0) await this.#store.delete(key)
  }
}
