import {
  BaseDatastore,
  type ChangeListener,
  type Entry,
  type Scan,
  type Write,
} from '@stowage/datastore-core'
import { addWrite, readMany, sameValue } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import type { AbortOptions, Key } from '@stowage/interface-datastore'

/** A LevelDB with what a cluster needs of etcd, for a cluster of one. The base runs one write to a key at a time. */
export class EmbeddedStore extends BaseDatastore {
  readonly #level: LevelDatastore
  readonly #listeners = new Set<ChangeListener>()

  constructor(path: string) {
    super({
      label: `the pin set at ${path}`,
      abilities: { atomicBatch: true, compareAndSwap: true, transactions: true, watch: true },
    })
    this.#level = new LevelDatastore(path)
  }

  protected override _open(): Promise<void> {
    return this.#level.open()
  }

  protected override _close(): Promise<void> {
    return this.#level.close()
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return (await readMany(this.#level, [key], options))[0]
  }

  protected _put(key: Key, value: Uint8Array): Promise<void> {
    return this._write([{ key, value }])
  }

  protected _delete(key: Key): Promise<void> {
    return this._write([{ key, value: null }])
  }

  protected override async _write(writes: Write[]): Promise<void> {
    const batch = this.#level.batch()
    for (const write of writes) addWrite(batch, write)
    await batch.commit()
    for (const { key, value } of writes) {
      for (const { change } of this.#listeners)
        change(value === null ? { type: 'delete', key } : { type: 'put', key, value: new Uint8Array(value) })
    }
  }

  protected override async _writeIf(
    conditions: Write[],
    writes: Write[],
    options: AbortOptions,
  ): Promise<boolean> {
    const found = await readMany(
      this.#level,
      conditions.map(({ key }) => key),
      options,
    )
    if (!conditions.every(({ value }, at) => sameValue(found[at] ?? null, value))) return false
    await this._write(writes)
    return true
  }

  protected _iterate({ selection, keysOnly }: Scan, options: AbortOptions): AsyncIterable<Entry> {
    return this.#level.query({ ...selection, keysOnly }, options)
  }

  protected override _watch(_scan: Scan, listener: ChangeListener): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }
}
