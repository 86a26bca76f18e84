import {
  type Abilities,
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
  supports,
} from '@stowage/interface-datastore'
import type { ChangeListener, Entry, Scan, Write } from '../base/store-types.js'
import { checkStore } from '../checks/arguments.js'
import { unlessAbsent } from '../checks/failure.js'
import { comparatorOf, mergeSorted } from '../query/merge-sorted.js'
import { TierListings } from './tier-listings.js'
import { addWrite, methodsOf, narrowestShape, relayChanges, WrapperDatastore } from './wrapper-datastore.js'

/**
 * Writes to every store, and reads from the first that has the key. List the fastest first.
 *
 * A write goes to the last tier first, so a faster tier never shows a value that a slower one refused.
 * Queries show what `get` would find in any tier. A tier's failure is the call's failure. No step is atomic
 * across tiers, so atomic batches, `compareAndSwap` and transactions are not offered.
 */
export class TieredDatastore extends WrapperDatastore {
  readonly #fastestFirst: Datastore[]
  readonly #slowestFirst: Datastore[]
  readonly #listings: TierListings

  constructor(stores: readonly Datastore[]) {
    if (!Array.isArray(stores) || stores.length === 0) {
      throw new InvalidParametersError(
        'TieredDatastore takes an array of one or more stores, the fastest first.',
      )
    }
    const tiers = stores.map((store) => checkStore(store, 'TieredDatastore'))
    const all = (ability: keyof Abilities): boolean => tiers.every((store) => supports(store, ability))
    super(tiers, {
      abilities: { ordered: all('ordered'), expiry: all('expiry'), watch: tiers.at(-1)?.abilities?.watch },
      keyShape: narrowestShape(tiers.map((store) => store.keyShape)),
    })
    this.#fastestFirst = tiers
    this.#slowestFirst = tiers.toReversed()
    this.#listings = new TierListings(this.#slowestFirst)
  }

  protected _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return this.#first((store) => store.get(key, options))
  }

  protected override async _has(key: Key, options: AbortOptions): Promise<boolean> {
    for (const store of this.#fastestFirst) if (await store.has(key, options)) return true
    return false
  }

  protected override _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#first((store) => store.getSize(key, options))
  }

  protected _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    return this._write([{ key, value }], options)
  }

  protected _delete(key: Key, options: AbortOptions): Promise<void> {
    return this._write([{ key, value: null }], options)
  }

  // Every tier checks the keys before any is written. Once begun, a write is not aborted half way down.
  protected override async _write(writes: Write[], _options: AbortOptions): Promise<void> {
    const batches = this.#slowestFirst.map((store) => store.batch())
    for (const batch of batches) for (const write of writes) addWrite(batch, write)
    try {
      await this.#listings.writing(writes, async () => {
        for (const batch of batches) await batch.commit()
      })
    } catch (error) {
      // The faster tiers have none of these writes, whichever of them the failed tier did apply.
      throw 'keys' in (error as object)
        ? Object.assign(error as object, { keys: writes.map(({ key }) => key) })
        : error
    }
  }

  protected override _canOrder(): boolean {
    return true
  }

  protected async *_iterate(
    { selection, order, keysOnly, limit }: Scan,
    options: AbortOptions,
  ): AsyncGenerator<Entry> {
    if (order !== undefined) {
      const compare = comparatorOf(order)
      const query = { ...selection, keysOnly, limit, orders: [compare] }
      const streams = this.#fastestFirst.map((store) => store.query(query, options))
      yield* mergeSorted(streams, compare)
      return
    }
    // Keys alone, so that the base reads each value from the tier that `get` would use.
    for await (const key of this.#listings.keys(selection, options)) yield { key }
  }

  protected override _putWithTtl(key: Key, value: Uint8Array, ttl: number): Promise<void> {
    return this.#listings.writing([{ key, value }], async () => {
      for (const store of this.#slowestFirst) await methodsOf(store, 'expiry').putWithTtl(key, value, ttl)
    })
  }

  protected override async _setTtl(key: Key, ttl: number): Promise<boolean> {
    let found = false
    for (const store of this.#slowestFirst) {
      await unlessAbsent(async () => {
        await methodsOf(store, 'expiry').setTtl(key, ttl)
        found = true
      })
    }
    return found
  }

  protected override _getExpiration(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#first(async (store) => {
      return (await methodsOf(store, 'expiry').getExpiration(key, options))?.getTime() ?? Infinity
    })
  }

  protected override _watch({ selection }: Scan, listener: ChangeListener): Promise<() => void> {
    const last = methodsOf(this.#slowestFirst[0] as Datastore, 'watch')
    return relayChanges(listener, (signal) => [last.watch(selection, { signal })])
  }

  async #first<T>(read: (store: Datastore) => Promise<T>): Promise<T | undefined> {
    for (const store of this.#fastestFirst) {
      const result = await unlessAbsent(() => read(store))
      if (result !== undefined) return result
    }
    return undefined
  }
}
