import type {
  Abilities,
  AbilityMethods,
  AbortOptions,
  Batch,
  Change,
  Datastore,
  Key,
  KeyLike,
  KeyQuery,
  KeySelector,
  KeyShape,
  Pair,
  Query,
  Source,
  StorageFolder,
  Transaction,
  WriteProfile,
} from '@stowage/interface-datastore'
import { NotOpenError, NotSupportedError, supports } from '@stowage/interface-datastore'

/**
 * One of a repo's stores as users see it: the same object before, during and after every opening, and
 * usable only while the repo is open. So no kept reference can reach the files without the lock.
 *
 * Only the repo opens and closes the store. Here `close` just ends watches and waits for calls, so a wrapper
 * that closes breaks nothing.
 */
export class StoreHandle implements Datastore {
  readonly #current: () => Datastore | undefined
  readonly #notOpen: () => Error
  readonly #onPut: () => void
  readonly #inFlight = new Set<Promise<unknown>>()
  #watches = new AbortController()

  /** `onPut` is called after each call that may have stored a value. */
  constructor(current: () => Datastore | undefined, notOpen: () => Error, onPut = (): void => {}) {
    this.#current = current
    this.#notOpen = notOpen
    this.#onPut = onPut
  }

  get abilities(): Readonly<Abilities> {
    return this.#current()?.abilities ?? {}
  }

  get keyShape(): Readonly<KeyShape> {
    return this.#current()?.keyShape ?? {}
  }

  async open(): Promise<void> {
    this.#store()
  }

  async close(): Promise<void> {
    this.#watches.abort(new NotOpenError('The store was closed.'))
    this.#watches = new AbortController()
    await Promise.allSettled(this.#inFlight)
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async put(key: KeyLike, value: Uint8Array, options?: AbortOptions): Promise<Key> {
    return await this.#trackPut(this.#store().put(key, value, options))
  }

  async get(key: KeyLike, options?: AbortOptions): Promise<Uint8Array> {
    return await this.#track(this.#store().get(key, options))
  }

  async has(key: KeyLike, options?: AbortOptions): Promise<boolean> {
    return await this.#track(this.#store().has(key, options))
  }

  async getSize(key: KeyLike, options?: AbortOptions): Promise<number> {
    return await this.#track(this.#store().getSize(key, options))
  }

  async delete(key: KeyLike, options?: AbortOptions): Promise<void> {
    await this.#track(this.#store().delete(key, options))
  }

  async *putMany(
    pairs: Source<{ key: KeyLike; value: Uint8Array }>,
    options?: AbortOptions,
  ): AsyncGenerator<Key> {
    try {
      yield* this.#store().putMany(pairs, options)
    } finally {
      this.#onPut()
    }
  }

  async *getMany(keys: Source<KeyLike>, options?: AbortOptions): AsyncGenerator<Pair> {
    yield* this.#store().getMany(keys, options)
  }

  async *deleteMany(keys: Source<KeyLike>, options?: AbortOptions): AsyncGenerator<Key> {
    yield* this.#store().deleteMany(keys, options)
  }

  batch(): Batch {
    const batch = this.#store().batch()
    return {
      put: (key, value) => batch.put(key, value),
      delete: (key) => batch.delete(key),
      commit: (options) => this.#trackPut(batch.commit(options)),
    }
  }

  async *query(query: Query, options?: AbortOptions): AsyncGenerator<Pair> {
    yield* this.#store().query(query, options)
  }

  async *queryKeys(query: KeyQuery, options?: AbortOptions): AsyncGenerator<Key> {
    yield* this.#store().queryKeys(query, options)
  }

  async sync(options?: AbortOptions): Promise<void> {
    await this.#track(this.#store().sync(options))
  }

  async diskUsage(options?: AbortOptions): Promise<number> {
    return await this.#track(this.#able('diskUsage').diskUsage(options))
  }

  async quickCount(options?: AbortOptions): Promise<{ entries: number; bytes: number; estimated: boolean }> {
    return await this.#track(this.#able('quickCount').quickCount(options))
  }

  async statEntry(key: KeyLike, options?: AbortOptions): Promise<{ size: number; modified: Date }> {
    return await this.#track(this.#able('statEntry').statEntry(key, options))
  }

  writeProfile(): WriteProfile {
    return this.#able('writeProfile').writeProfile()
  }

  storageFolders(): StorageFolder[] {
    return this.#able('storageFolders').storageFolders()
  }

  async check(options?: AbortOptions): Promise<void> {
    await this.#track(this.#able('check').check(options))
  }

  async scrub(options?: AbortOptions): Promise<void> {
    await this.#track(this.#able('scrub').scrub(options))
  }

  async collectGarbage(options?: AbortOptions): Promise<void> {
    await this.#track(this.#able('collectGarbage').collectGarbage(options))
  }

  async putWithTtl(key: KeyLike, value: Uint8Array, ttl: number, options?: AbortOptions): Promise<Key> {
    return await this.#trackPut(this.#able('expiry').putWithTtl(key, value, ttl, options))
  }

  async setTtl(key: KeyLike, ttl: number, options?: AbortOptions): Promise<void> {
    await this.#track(this.#able('expiry').setTtl(key, ttl, options))
  }

  async getExpiration(key: KeyLike, options?: AbortOptions): Promise<Date | undefined> {
    return await this.#track(this.#able('expiry').getExpiration(key, options))
  }

  async compareAndSwap(
    key: KeyLike,
    expected: Uint8Array | null,
    next: Uint8Array | null,
    options?: AbortOptions,
  ): Promise<boolean> {
    return await this.#trackPut(this.#able('compareAndSwap').compareAndSwap(key, expected, next, options))
  }

  transaction(): Transaction {
    const transaction = this.#able('transactions').transaction()
    return {
      get: (key, options) => transaction.get(key, options),
      has: (key, options) => transaction.has(key, options),
      put: (key, value) => transaction.put(key, value),
      delete: (key) => transaction.delete(key),
      commit: (options) => this.#trackPut(transaction.commit(options)),
      discard: () => transaction.discard(),
    }
  }

  async watch(selector: KeySelector, options?: AbortOptions): Promise<AsyncIterable<Change>> {
    const signal = AbortSignal.any([this.#watches.signal, ...(options?.signal ? [options.signal] : [])])
    return await this.#able('watch').watch(selector, { signal })
  }

  async #track<T>(work: Promise<T>): Promise<T> {
    this.#inFlight.add(work)
    try {
      return await work
    } finally {
      this.#inFlight.delete(work)
    }
  }

  #trackPut<T>(work: Promise<T>): Promise<T> {
    work.then(this.#onPut, this.#onPut)
    return this.#track(work)
  }

  #store(): Datastore {
    const store = this.#current()
    if (store === undefined) throw this.#notOpen()
    return store
  }

  #able<Ability extends keyof Abilities>(ability: Ability): AbilityMethods[Ability] {
    const store = this.#store()
    if (supports(store, ability)) return store
    throw new NotSupportedError(
      `This store of the repo lacks ${ability}. Ask supports(store, '${ability}') first.`,
    )
  }
}
