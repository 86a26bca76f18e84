import type { Datastore, Key } from '@stowage/interface-datastore'
import { hasCode, unlessAbsent } from '../checks/failure.js'
import { ROOT } from '../wrappers/key-prefix.js'
import { NamespaceDatastore } from '../wrappers/namespace-datastore.js'

/** Reads and swaps a lease's record, with a timeout on each call. It closes the store only if it opened it. */
export class LeaseRecordStore {
  readonly #view: NamespaceDatastore
  readonly #key: Key
  readonly #timeout: number
  #opened = false

  constructor(store: Datastore, key: Key, timeout: number) {
    this.#view = new NamespaceDatastore(store, ROOT)
    this.#key = key
    this.#timeout = Math.ceil(timeout)
  }

  read(): Promise<Uint8Array | undefined> {
    return this.#call((signal) => unlessAbsent(() => this.#view.get(this.#key, { signal })))
  }

  swap(expected: Uint8Array | null, next: Uint8Array | null): Promise<boolean> {
    return this.#call((signal) => this.#view.compareAndSwap(this.#key, expected, next, { signal }))
  }

  async close(): Promise<void> {
    if (this.#opened) await this.#view.close()
  }

  async #call<T>(call: (signal: AbortSignal) => Promise<T>): Promise<T> {
    try {
      return await call(AbortSignal.timeout(this.#timeout))
    } catch (error) {
      if (!hasCode(error, 'ERR_NOT_OPEN')) throw error
      await this.#view.open()
      this.#opened = true
      return await call(AbortSignal.timeout(this.#timeout))
    }
  }
}
