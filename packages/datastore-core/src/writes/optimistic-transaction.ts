import {
  type AbortOptions,
  ConflictError,
  type Key,
  type KeyLike,
  NotOpenError,
  type Transaction,
} from '@stowage/interface-datastore'
import { throwIfAborted } from '../async/abort.js'
import type { Write } from '../base/store-types.js'
import { notFound } from '../checks/failure.js'
import { ownedPut } from './write-batch.js'

interface Host {
  label: string
  checkKey(key: KeyLike): Key
  read(key: Key, options?: AbortOptions): Promise<Uint8Array | undefined>
  writeIf(conditions: Write[], writes: Write[], options?: AbortOptions): Promise<boolean>
}

/** Holds no lock: it remembers what it read, and commits on the condition that all of that still stands. */
export class OptimisticTransaction implements Transaction {
  readonly #host: Host
  readonly #reads = new Map<string, Write>()
  readonly #writes = new Map<string, Write>()
  #ended = false

  constructor(host: Host) {
    this.#host = host
  }

  async get(key: KeyLike, options?: AbortOptions): Promise<Uint8Array> {
    const seen = await this.#read(key, options)
    if (seen.value === null) throw notFound(seen.key, this.#host.label)
    return new Uint8Array(seen.value)
  }

  async has(key: KeyLike, options?: AbortOptions): Promise<boolean> {
    return (await this.#read(key, options)).value !== null
  }

  put(key: KeyLike, value: Uint8Array): void {
    this.#record(ownedPut(this.#host.checkKey(key), value))
  }

  delete(key: KeyLike): void {
    this.#record({ key: this.#host.checkKey(key), value: null })
  }

  async commit(options?: AbortOptions): Promise<void> {
    this.#assertLive()
    this.#ended = true
    if (await this.#host.writeIf([...this.#reads.values()], [...this.#writes.values()], options)) return
    throw new ConflictError(
      `A key that the transaction read from ${this.#host.label} has changed, so nothing was written. Run it again.`,
    )
  }

  discard(): void {
    this.#ended = true
  }

  #record(write: Write): void {
    this.#assertLive()
    this.#writes.set(write.key.toString('latin1'), write)
  }

  async #read(keyLike: KeyLike, options?: AbortOptions): Promise<Write> {
    this.#assertLive()
    throwIfAborted(options?.signal)
    const key = this.#host.checkKey(keyLike)
    const id = key.toString('latin1')
    const known = this.#writes.get(id) ?? this.#reads.get(id)
    if (known !== undefined) return known
    const value = (await this.#host.read(key, options)) ?? null
    // Of two reads in flight the first to finish counts, so that the transaction sees one value per key.
    const seen = this.#reads.get(id) ?? { key, value }
    this.#reads.set(id, seen)
    return seen
  }

  #assertLive(): void {
    if (this.#ended) throw new NotOpenError('The transaction has ended. Start a new one.')
  }
}
