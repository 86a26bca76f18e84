import type { Entry, Scan, Write } from '@stowage/datastore-core'
import { type Datastore, Key } from '@stowage/interface-datastore'
import type { Datastore as TheirDatastore } from 'interface-datastore'
import { theirKey } from './conversions.js'
import { checkForeign, ForeignStore, unlessNotFound } from './foreign-store.js'

/** Their stores take a prefix for text, for a folder or for a glob. These agree on whole, plain segments. */
const PLAIN_FOLDER = /^(\/\w[\w.=-]*)+(?=\/)/

/** A store written for `interface-datastore`, as a Stowage store. It opens and closes that store. */
export function fromDatastore(store: TheirDatastore): Datastore {
  checkForeign('fromDatastore', 'interface-datastore', store, 'queryKeys')
  // Most of their stores name an entry by the key's text.
  return new ForeignDatastore(store, { keyShape: { textOnly: true } })
}

/** Values are copied both ways, since their stores may keep them. No signal is passed, since they give up on a write without ending it. */
class ForeignDatastore extends ForeignStore<TheirDatastore> {
  /**
   * The running listings, each with the keys that were added since it began. A listing leaves those out, since their
   * memory store comes back to a key that was deleted and put again.
   */
  readonly #listings = new Map<Set<string>, Scan>()

  protected _get(key: Key): Promise<Uint8Array | undefined> {
    return unlessNotFound(async () => new Uint8Array(await this.store.get(theirKey(key))))
  }

  protected override async _has(key: Key): Promise<boolean> {
    return await this.store.has(theirKey(key))
  }

  protected async _put(key: Key, value: Uint8Array): Promise<void> {
    await this.#noteIfAdded(key)
    await this.store.put(theirKey(key), new Uint8Array(value))
  }

  protected async _delete(key: Key): Promise<void> {
    await this.store.delete(theirKey(key))
  }

  protected override async _write(writes: Write[]): Promise<void> {
    for (const { key, value } of writes) if (value !== null) await this.#noteIfAdded(key)
    const batch = this.store.batch()
    for (const { key, value } of writes) {
      if (value === null) batch.delete(theirKey(key))
      else batch.put(theirKey(key), new Uint8Array(value))
    }
    await batch.commit()
  }

  protected async *_iterate(scan: Scan): AsyncGenerator<Entry> {
    const added = new Set<string>()
    this.#listings.set(added, scan)
    try {
      for await (const entry of this.#list(scan)) if (!added.has(entry.key.toString('latin1'))) yield entry
    } finally {
      this.#listings.delete(added)
    }
  }

  async #noteIfAdded(key: Key): Promise<void> {
    const id = key.toString('latin1')
    const listings = [...this.#listings].filter(([, { start, end }]) => start <= id && id < end)
    if (listings.length === 0 || (await this._has(key))) return
    for (const [added] of listings) added.add(id)
  }

  async *#list({ selection, keysOnly }: Scan): AsyncGenerator<Entry> {
    const [prefix] =
      PLAIN_FOLDER.exec(selection.under ? `${selection.under}/` : (selection.prefix ?? '')) ?? []
    const query = prefix === undefined ? {} : { prefix }
    if (keysOnly)
      for await (const key of this.store.queryKeys(query)) yield { key: new Key(key.uint8Array()) }
    else
      for await (const { key, value } of this.store.query(query))
        yield { key: new Key(key.uint8Array()), value: new Uint8Array(value) }
  }
}
