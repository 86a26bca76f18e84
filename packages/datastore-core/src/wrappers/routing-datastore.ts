import {
  type Abilities,
  type AbortOptions,
  type Batch,
  type Change,
  type Datastore,
  type Key,
  type KeyShape,
  PutFailedError,
  supports,
  type WriteProfile,
} from '@stowage/interface-datastore'
import { onEach } from '../async/concurrency.js'
import type { ChangeListener, Entry, Scan, Selection, Write } from '../base/store-types.js'
import { readMany } from '../bulk/read-many.js'
import { sameValue } from '../checks/arguments.js'
import { codeOf, describeKey, unlessAbsent } from '../checks/failure.js'
import { comparatorOf, mergeSorted } from '../query/merge-sorted.js'
import {
  addWrite,
  batchFor,
  methodsOf,
  plainWritesOf,
  relayChanges,
  WrapperDatastore,
} from './wrapper-datastore.js'

/** Where one key lives. */
export interface Route {
  store: Datastore
  key: Key
}

/** A part of one store that a scan has to read. */
export interface Region {
  store: Datastore
  selection: Selection
  /** The wrapper's key for one of the store's, or `undefined` if the wrapper does not show it. */
  reveal(key: Key): Key | undefined
  /** Whether every selected key is shown and within the scan's bounds, so that a limit can be passed down. */
  exact: boolean
}

/** The map between a wrapper's keys and those of its stores. No two keys share a route. */
export interface Router {
  stores: readonly Datastore[]
  /** Whether, within one region, keys keep their order. */
  keepsOrder: boolean
  /** Whether there is one store, all of whose keys are shown. */
  showsAll?: boolean
  /** Whether there is one store, and every key is the same there. Groups of keys then need no routing. */
  keepsKeys?: boolean
  keyShape: KeyShape
  route(key: Key): Route | undefined
  regions(scan: Scan): Region[]
}

/** A wrapper in which each key lives in one store: mount, namespace, key transform and sharding. */
export abstract class RoutingDatastore extends WrapperDatastore {
  readonly #router: Router

  constructor(router: Router, { readOnly }: { readOnly?: boolean } = {}) {
    const { stores, keepsOrder, keyShape, showsAll } = router
    const all = (ability: keyof Abilities): boolean =>
      stores.length > 0 && stores.every((store) => supports(store, ability))
    super(stores, {
      keyShape,
      readOnly,
      abilities: {
        ordered: keepsOrder && all('ordered'),
        expiry: all('expiry'),
        compareAndSwap: all('compareAndSwap'),
        watch: all('watch'),
        quickCount: showsAll && all('quickCount'),
        statEntry: all('statEntry'),
        writeProfile: stores.length === 1 && all('writeProfile'),
        // Nothing makes a write to two stores atomic.
        atomicBatch: stores.length === 1 && all('atomicBatch'),
        transactions: stores.length === 1 && all('transactions'),
      },
    })
    this.#router = router
  }

  protected _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return this.#read(key, (route) => route.store.get(route.key, options))
  }

  protected override async _has(key: Key, options: AbortOptions): Promise<boolean> {
    const route = this.#router.route(key)
    return route !== undefined && (await route.store.has(route.key, options))
  }

  protected override _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#read(key, (route) => route.store.getSize(route.key, options))
  }

  protected override _statEntry(
    key: Key,
    options: AbortOptions,
  ): Promise<{ size: number; modified: Date } | undefined> {
    return this.#read(key, (route) => methodsOf(route.store, 'statEntry').statEntry(route.key, options))
  }

  protected override _quickCount(
    options: AbortOptions,
  ): Promise<{ entries: number; bytes: number; estimated: boolean }> {
    return methodsOf(this.#onlyStore, 'quickCount').quickCount(options)
  }

  protected override _writeProfile(): WriteProfile {
    const profile = methodsOf(this.#onlyStore, 'writeProfile').writeProfile()
    // A subclass that handles values itself may keep them, or hand them to code that refuses shared memory.
    const passesValuesOn = (['put', 'putMany', 'batch', '_put', '_write'] as const).every(
      (method) => this[method] === RoutingDatastore.prototype[method],
    )
    return { ...profile, sharedMemory: profile.sharedMemory && passesValuesOn }
  }

  protected override async _getMany(
    keys: Key[],
    options: AbortOptions,
  ): Promise<Array<Uint8Array | undefined>> {
    if (this.#router.keepsKeys && keys.length > 0) return await readMany(this.#onlyStore, keys, options)
    const values: Array<Uint8Array | undefined> = keys.map(() => undefined)
    const wanted = new Map<Datastore, Array<{ key: Key; at: number }>>()
    for (const [at, key] of keys.entries()) {
      const route = this.#router.route(key)
      if (route === undefined) continue
      const reads = wanted.get(route.store) ?? []
      wanted.set(route.store, reads)
      reads.push({ key: route.key, at })
    }
    await onEach(wanted, async ([store, reads]) => {
      const found = await readMany(
        store,
        reads.map(({ key }) => key),
        options,
      )
      for (const [n, { at }] of reads.entries()) values[at] = found[n]
    })
    return values
  }

  protected async _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    const route = this.#home(key)
    await route.store.put(route.key, value, options)
  }

  protected async _delete(key: Key, options: AbortOptions): Promise<void> {
    const route = this.#router.route(key)
    await route?.store.delete(route.key, options)
  }

  /** Every write is routed and checked before any is applied. */
  protected override async _write(writes: Write[], options: AbortOptions): Promise<void> {
    const direct = this.#router.keepsKeys && writes.length > 0 ? plainWritesOf(this.#onlyStore) : undefined
    if (direct !== undefined) return await direct.writeDistinct(writes, options)
    const batches = new Map<Datastore, { batch: Batch; outerKeys: Map<string, Key> }>()
    for (const { key, value } of writes) {
      const route = value === null ? this.#router.route(key) : this.#home(key)
      if (route === undefined) continue
      const part = batches.get(route.store) ?? { batch: batchFor(route.store), outerKeys: new Map() }
      batches.set(route.store, part)
      part.outerKeys.set(route.key.toString('latin1'), key)
      addWrite(part.batch, { key: route.key, value })
    }

    // A store names the writes that it could not apply by its own keys, and the caller knows them by ours.
    const unwritten: Key[][] = []
    const commit = ({ batch, outerKeys }: { batch: Batch; outerKeys: Map<string, Key> }): Promise<void> =>
      batch.commit(options).catch((error: { keys?: Key[] }) => {
        unwritten.push(
          error.keys?.flatMap((key) => outerKeys.get(key.toString('latin1')) ?? []) ?? [
            ...outerKeys.values(),
          ],
        )
        throw error
      })
    try {
      await onEach(batches.values(), commit)
    } catch (error) {
      throw 'keys' in (error as object) ? Object.assign(error as object, { keys: unwritten.flat() }) : error
    }
  }

  // A store that is not ordered sorts its own share, and the others still stream.
  protected override _canOrder(): boolean {
    return this.#router.keepsOrder
  }

  protected async *_iterate(scan: Scan, options: AbortOptions): AsyncGenerator<Entry> {
    const streams = this.#router.regions(scan).map((region) => readRegion(region, scan, options))
    if (scan.order !== undefined && streams.length > 1) yield* mergeSorted(streams, comparatorOf(scan.order))
    else for (const stream of streams) yield* stream
  }

  protected override async _putWithTtl(
    key: Key,
    value: Uint8Array,
    ttl: number,
    options: AbortOptions,
  ): Promise<void> {
    const route = this.#home(key)
    await methodsOf(route.store, 'expiry').putWithTtl(route.key, value, ttl, options)
  }

  protected override async _setTtl(key: Key, ttl: number, options: AbortOptions): Promise<boolean> {
    const found = await this.#read(key, async (route) => {
      await methodsOf(route.store, 'expiry').setTtl(route.key, ttl, options)
      return true
    })
    return found ?? false
  }

  protected override _getExpiration(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#read(key, async (route) => {
      const date = await methodsOf(route.store, 'expiry').getExpiration(route.key, options)
      return date?.getTime() ?? Infinity
    })
  }

  protected override _compareAndSwap(
    condition: Write,
    write: Write,
    options: AbortOptions,
  ): Promise<boolean> {
    const { store, key } = this.#home(write.key)
    return methodsOf(store, 'compareAndSwap').compareAndSwap(key, condition.value, write.value, options)
  }

  protected override async _writeIf(
    conditions: Write[],
    writes: Write[],
    options: AbortOptions,
  ): Promise<boolean> {
    const transaction = methodsOf(this.#onlyStore, 'transactions').transaction()
    try {
      for (const { key, value } of conditions) {
        const current = await this.#read(key, (route) => transaction.get(route.key, options))
        if (!sameValue(current ?? null, value)) return false
      }
      for (const { key, value } of writes) {
        const route = value === null ? this.#router.route(key) : this.#home(key)
        if (route !== undefined) addWrite(transaction, { key: route.key, value })
      }
      await transaction.commit(options)
      return true
    } catch (error) {
      if (codeOf(error) === 'ERR_CONFLICT') return false
      throw error
    } finally {
      transaction.discard()
    }
  }

  protected override _watch(scan: Scan, listener: ChangeListener): Promise<() => void> {
    return relayChanges(listener, (signal) =>
      this.#router.regions(scan).map(async ({ store, selection, reveal }) => {
        return revealed<Change>(await methodsOf(store, 'watch').watch(selection, { signal }), reveal)
      }),
    )
  }

  get #onlyStore(): Datastore {
    return this.#router.stores[0] as Datastore
  }

  async #read<T>(key: Key, read: (route: Route) => Promise<T>): Promise<T | undefined> {
    const route = this.#router.route(key)
    return route && (await unlessAbsent(() => read(route)))
  }

  #home(key: Key): Route {
    const route = this.#router.route(key)
    if (route !== undefined) return route
    throw new PutFailedError(
      `No mount covers the key ${describeKey(key)}. Mount a store above it, or at "/".`,
    )
  }
}

function readRegion(
  region: Region,
  { order, keysOnly, limit }: Scan,
  options: AbortOptions,
): AsyncIterable<Entry> {
  const query = {
    ...region.selection,
    keysOnly,
    orders: order === undefined ? [] : [comparatorOf(order)],
    limit: region.exact ? limit : undefined,
  }
  return revealed<Entry>(region.store.query(query, options), region.reveal)
}

async function* revealed<T extends { key: Key }>(
  items: AsyncIterable<T>,
  reveal: Region['reveal'],
): AsyncGenerator<T> {
  for await (const item of items) {
    const key = reveal(item.key)
    if (key !== undefined) yield { ...item, key }
  }
}
