import {
  type Abilities,
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
  NotOpenError,
  type StorageFolder,
  supports,
} from '@stowage/interface-datastore'
import { abortable } from '../async/abort.js'
import { onEach } from '../async/concurrency.js'
import { BaseDatastore } from '../base/base-datastore.js'
import { groupingOf } from '../base/internals.js'
import type { Entry, Scan, Write } from '../base/store-types.js'
import { readMany } from '../bulk/read-many.js'
import { checkStore, kindOf } from '../checks/arguments.js'
import { unlessAbsent } from '../checks/failure.js'
import { checkCall } from '../checks/options.js'
import { comparatorOf } from '../query/merge-sorted.js'
import { openerOf } from '../wrappers/namespace-datastore.js'
import { addWrite, batchFor, foldersOf, narrowestShape } from '../wrappers/wrapper-datastore.js'
import { Layout } from './layout.js'
import { PartitionSet, type PartitionStatus } from './partition-set.js'
import { RECORD_KEY } from './set-record.js'

/** A new partition needs those of these that the others have. */
const SHARED_ABILITIES: Array<keyof Abilities> = ['ordered', 'expiry', 'compareAndSwap']

export interface PartitionChangeOptions extends AbortOptions {
  /** With `false`, the call resolves once the change is recorded, and keys move in the background. */
  wait?: boolean | undefined
}

/**
 * Spreads keys over named stores by rendezvous hashing. The stores record which of them make up the set.
 *
 * Several processes may share it only while none of them adds or removes a partition.
 */
export class PartitionedDatastore extends BaseDatastore {
  /** Each behind a wrapper of its own, through which it is opened. */
  readonly #stores: Map<string, Datastore>
  #opened: PartitionSet | undefined

  constructor(partitions: Readonly<Record<string, Datastore>>) {
    const stores = new Map(entriesOf(partitions).map(([name, store]) => [name, openerOf(store)]))
    const { abilities, keyShape } = new Layout([...stores.keys()], stores)
    super({
      keyShape,
      // No write to two stores is atomic, and a watcher would see keys move.
      abilities: { ...abilities, atomicBatch: false, transactions: false, watch: false },
      ...groupingOf([...stores.values()]),
    })
    this.#stores = stores
  }

  /** Adds an empty store, and resolves when its share of the keys has moved there. Can be repeated. */
  async add(name: string, store: Datastore, options: PartitionChangeOptions = {}): Promise<void> {
    checkName(name)
    this.#checkFit(name, checkStore(store, 'add'))
    const discard = async (): Promise<void> => {
      const spare = this.#stores.get(name)
      this.#stores.delete(name)
      await spare?.close()
    }
    const open = async (): Promise<Datastore> => {
      // A store of that name may be open on the same folder.
      await discard()
      const opener = openerOf(store)
      this.#stores.set(name, opener)
      await opener.open()
      return opener
    }
    await this.#change('add', options, (set) => set.add(name, open, discard))
  }

  /** Moves a partition's keys to the others, and resolves when it is empty. Can be repeated. */
  async remove(name: string, options: PartitionChangeOptions = {}): Promise<void> {
    checkName(name)
    await this.#change('remove', options, (set) => set.remove(name))
  }

  /** Resolves when no change is unfinished. It takes up one that has failed. */
  async settled(options: AbortOptions = {}): Promise<void> {
    const { signal } = checkCall('settled', options)
    await abortable(this.#set.settled(), signal)
  }

  status(): PartitionStatus {
    return this.#set.status()
  }

  protected override async _open(): Promise<void> {
    try {
      await onEach(this.#stores.values(), (store) => store.open())
      this.#opened = await PartitionSet.on(this.#stores)
    } catch (error) {
      await Promise.allSettled([this._close()])
      throw error
    }
  }

  protected override async _close(): Promise<void> {
    const set = this.#opened
    this.#opened = undefined
    await set?.close()
    await onEach(this.#stores.values(), (store) => store.close())
  }

  protected override _storageFolders(): StorageFolder[] {
    return foldersOf(this.#stores.values())
  }

  // The stores refuse what else they cannot take.
  protected override _refuseKey(key: Key): string | undefined {
    return key.equals(RECORD_KEY) ? 'the record of the partitions is kept there' : undefined
  }

  protected _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return this.#read((layout) => unlessAbsent(() => layout.get(key, options)))
  }

  protected override _has(key: Key, options: AbortOptions): Promise<boolean> {
    return this.#read((layout) => layout.has(key, options))
  }

  protected override _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#read((layout) => unlessAbsent(() => layout.getSize(key, options)))
  }

  protected override _getMany(keys: Key[], options: AbortOptions): Promise<Array<Uint8Array | undefined>> {
    return this.#read((layout) => readMany(layout, keys, options))
  }

  protected override _getExpiration(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#read((layout) =>
      unlessAbsent(async () => (await layout.getExpiration(key, options))?.getTime() ?? Infinity),
    )
  }

  protected async *_iterate(
    { selection, keysOnly, order, limit }: Scan,
    options: AbortOptions,
  ): AsyncGenerator<Entry> {
    const { layout } = this.#set
    const leave = layout.enter()
    try {
      const orders = order === undefined ? [] : [comparatorOf(order)]
      yield* layout.query({ ...selection, keysOnly, orders, limit }, options)
    } finally {
      leave()
    }
  }

  // No write gets the signal: it has to have really ended before its key is copied.
  protected _put(key: Key, value: Uint8Array): Promise<unknown> {
    return this.#set.write([key], (layout) => layout.put(key, value))
  }

  protected _delete(key: Key): Promise<void> {
    return this.#set.write([key], (layout) => layout.delete(key))
  }

  protected override _write(writes: Write[]): Promise<void> {
    return this.#set.write(
      writes.map(({ key }) => key),
      (layout) => {
        const batch = batchFor(layout)
        for (const write of writes) addWrite(batch, write)
        return batch.commit()
      },
    )
  }

  protected override _putWithTtl(key: Key, value: Uint8Array, ttl: number): Promise<unknown> {
    return this.#set.write([key], (layout) => layout.putWithTtl(key, value, ttl))
  }

  protected override async _setTtl(key: Key, ttl: number): Promise<boolean> {
    const set = (layout: Layout) => unlessAbsent(() => layout.setTtl(key, ttl).then(() => true))
    return (await this.#set.write([key], set)) ?? false
  }

  protected override _compareAndSwap(condition: Write, { key, value }: Write): Promise<boolean> {
    return this.#set.write([key], (layout) => layout.compareAndSwap(key, condition.value, value))
  }

  protected override _sync(options: AbortOptions): Promise<void> {
    return this.#set.layout.sync(options)
  }

  protected override _diskUsage(options: AbortOptions): Promise<number> {
    return this.#set.layout.diskUsage(options)
  }

  protected override _check(options: AbortOptions): Promise<void> {
    return this.#set.layout.check(options)
  }

  protected override _scrub(options: AbortOptions): Promise<void> {
    return this.#set.layout.scrub(options)
  }

  protected override _collectGarbage(options: AbortOptions): Promise<void> {
    return this.#set.layout.collectGarbage(options)
  }

  get #set(): PartitionSet {
    if (this.#opened !== undefined) return this.#opened
    throw new NotOpenError('The partitions are not open. Await open() first.')
  }

  async #read<T>(read: (layout: Layout) => Promise<T>): Promise<T> {
    const { layout } = this.#set
    const leave = layout.enter()
    try {
      return await read(layout)
    } finally {
      leave()
    }
  }

  async #change(
    call: string,
    options: PartitionChangeOptions,
    begin: (set: PartitionSet) => Promise<void>,
  ): Promise<void> {
    const { signal } = checkCall(call, options, { wait: 'boolean' })
    const set = await this._run(`${call} a partition of`, { signal }, async () => {
      await begin(this.#set)
      return this.#set
    })
    if (options.wait !== false) await abortable(set.settled(), signal)
  }

  #checkFit(name: string, store: Datastore): void {
    const lacking = SHARED_ABILITIES.find((ability) => supports(this, ability) && !supports(store, ability))
    const isNarrower =
      JSON.stringify(narrowestShape([this.keyShape, store.keyShape])) !== JSON.stringify(this.keyShape)
    if (lacking === undefined && !isNarrower) return
    throw new InvalidParametersError(
      `Partition ${name} ${lacking ? `lacks the ability ${lacking}` : 'takes fewer kinds of key'}, unlike the others. ` +
        'To do without, pass it to the constructor too, and then add it.',
    )
  }
}

function entriesOf(partitions: Readonly<Record<string, Datastore>>): Array<[string, Datastore]> {
  const isRecord = kindOf(partitions) === 'an Object'
  const entries = isRecord ? Object.entries(partitions) : []
  if (entries.length === 0) {
    throw new InvalidParametersError(
      `PartitionedDatastore takes stores by name, as in { a: store }, not ${isRecord ? 'none' : kindOf(partitions)}.`,
    )
  }
  return entries.map(([name, store]) => [checkName(name), checkStore(store, `Partition ${name}`)])
}

function checkName(name: string): string {
  if (typeof name === 'string' && /^\w[\w.-]{0,63}$/.test(name)) return name
  throw new InvalidParametersError(
    `A partition's name is up to 64 ASCII letters, digits, dots, dashes and underscores, not ${JSON.stringify(name)}.`,
  )
}
