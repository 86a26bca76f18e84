import { BaseDatastore, type Entry, type Scan } from '@stowage/datastore-core'
import { unlessMissing } from '@stowage/datastore-core/internal'
import type { FsDatastore } from '@stowage/datastore-flatfs'
import type { AbortOptions, Key } from '@stowage/interface-datastore'
import { exists } from '../files/paths.js'

/** A read-only store whose folder has not been made yet. It is empty until the repo's holder makes that. */
export class WhenPresent extends BaseDatastore {
  readonly #store: FsDatastore

  constructor(store: FsDatastore) {
    super({ label: `the file store at ${store.path}`, readOnly: true, keyShape: store.keyShape })
    this.#store = store
  }

  protected override _refuseKey(): undefined {}

  protected override _close(): Promise<void> {
    return this.#store.close()
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return (await this.#isPresent()) ? unlessMissing(this.#store.get(key, options)) : undefined
  }

  protected async *_iterate({ selection }: Scan, options: AbortOptions): AsyncGenerator<Entry> {
    if (await this.#isPresent()) yield* this.#store.query({ ...selection, keysOnly: true }, options)
  }

  protected _put(key: Key, value: Uint8Array): Promise<Key> {
    return this.#store.put(key, value)
  }

  protected _delete(key: Key): Promise<void> {
    return this.#store.delete(key)
  }

  async #isPresent(): Promise<boolean> {
    if (!(await exists(this.#store.path))) return false
    await this.#store.open()
    return true
  }
}
