import { BaseDatastore, type Entry, type Scan } from '@stowage/datastore-core'
import { foldersOf, pagesOf, readMany, unlessAbsent } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  byKey,
  byKeyDescending,
  type Datastore,
  type Key,
  type StorageFolder,
  supports,
} from '@stowage/interface-datastore'

interface Place {
  label: string
  /** Resolves to `false` while the store has not been made, and is therefore empty. */
  isPresent(): Promise<boolean>
  diskUsage?(): Promise<number>
}

/** For a store that passes its scans on to another. */
export function pagesOfScan(
  store: Datastore,
  { selection, order, keysOnly, limit }: Scan,
  options: AbortOptions,
): AsyncGenerator<Entry[]> {
  const orders = order && [order === 'ascending' ? byKey : byKeyDescending]
  // A page of values has to stay small.
  return pagesOf(store.query({ ...selection, orders, keysOnly, limit }, options), keysOnly ? 1000 : 16)
}

/** For a read-only repo: a store that is missing, damaged or slow to open must not hinder the calls that need only the others. */
export class OpenedOnUse extends BaseDatastore {
  readonly #store: Datastore
  readonly #place: Place
  #isOpen = false

  constructor(store: Datastore, place: Place) {
    const { ordered, check, storageFolders } = store.abilities ?? {}
    const abilities = { ordered, check, storageFolders, diskUsage: place.diskUsage !== undefined }
    super({ label: place.label, readOnly: true, keyShape: store.keyShape, abilities })
    this.#store = store
    this.#place = place
  }

  protected override _refuseKey(): undefined {}

  protected override _close(): Promise<void> {
    this.#isOpen = false
    return this.#store.close()
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return (await this.#opens()) ? await unlessAbsent(() => this.#store.get(key, options)) : undefined
  }

  protected override async _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return (await this.#opens()) ? await unlessAbsent(() => this.#store.getSize(key, options)) : undefined
  }

  protected override async _getMany(
    keys: Key[],
    options: AbortOptions,
  ): Promise<Array<Uint8Array | undefined>> {
    return (await this.#opens()) ? await readMany(this.#store, keys, options) : keys.map(() => undefined)
  }

  protected async *_iterate(scan: Scan, options: AbortOptions): AsyncGenerator<Entry[]> {
    if (await this.#opens()) yield* pagesOfScan(this.#store, scan, options)
  }

  protected _put(key: Key, value: Uint8Array): Promise<Key> {
    return this.#store.put(key, value)
  }

  protected _delete(key: Key): Promise<void> {
    return this.#store.delete(key)
  }

  protected override async _diskUsage(): Promise<number> {
    return (await this.#place.diskUsage?.()) ?? 0
  }

  protected override async _check(options: AbortOptions): Promise<void> {
    if ((await this.#opens()) && supports(this.#store, 'check')) await this.#store.check(options)
  }

  protected override _storageFolders(): StorageFolder[] {
    return foldersOf([this.#store])
  }

  async #opens(): Promise<boolean> {
    if (this.#isOpen || !(await this.#place.isPresent())) return this.#isOpen
    await this.#store.open()
    this.#isOpen = true
    return true
  }
}
