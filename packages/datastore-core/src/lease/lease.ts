import { decodeLease, encodeLease, type LeaseRecord } from './lease-record.js'
import type { LeaseRecordStore } from './lease-record-store.js'
import { LeaseRenewer } from './lease-renewer.js'

/** A lease from its taking to its release, kept as a record in a store. */
export class Lease {
  readonly renewer: LeaseRenewer
  readonly #store: LeaseRecordStore
  #record: LeaseRecord
  /** What the store holds, as far as is known. */
  #stored: Uint8Array | null

  constructor(
    store: LeaseRecordStore,
    found: Uint8Array | null,
    { holder, ttl }: { holder: string; ttl: number },
  ) {
    this.#store = store
    this.#stored = found
    this.#record = { id: crypto.randomUUID(), holder, ttl, expires: 0, renewals: 0 }
    this.renewer = new LeaseRenewer(ttl, () => this.#renew())
  }

  /** Replaces the record that was found. Resolves to `false` if that has changed. */
  take(): Promise<boolean> {
    return this.renewer.extend(() => this.#write())
  }

  /** Frees the lock. A lost lease is left to run out, since writes may be on their way that need that time. */
  async release(): Promise<void> {
    if (!this.renewer.isHeld()) return
    await this.renewer.stop()
    if (await this.#store.swap(this.#stored, null)) return
    if (await this.#readOwnRecord()) await this.#store.swap(this.#stored, null)
  }

  async #write(): Promise<boolean> {
    const { ttl, renewals } = this.#record
    this.#record = { ...this.#record, expires: Date.now() + ttl, renewals: renewals + 1 }
    const next = encodeLease(this.#record)
    if (!(await this.#store.swap(this.#stored, next))) return false
    this.#stored = next
    return true
  }

  async #renew(): Promise<boolean> {
    if (await this.#write()) return true
    if (await this.#readOwnRecord())
      throw new Error('An earlier renewal that seemed to fail had been stored.')
    return false
  }

  async #readOwnRecord(): Promise<boolean> {
    const stored = await this.#store.read()
    const isOwn = stored !== undefined && decodeLease(stored)?.id === this.#record.id
    if (isOwn) this.#stored = stored
    return isOwn
  }
}
