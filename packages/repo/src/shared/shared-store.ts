import { BaseDatastore, type Entry, type Scan, type Write } from '@stowage/datastore-core'
import type { AbortOptions, Key, StorageFolder, WriteProfile } from '@stowage/interface-datastore'
import type { StoreName } from '../lifecycle/repo-calls.js'
import { pagesOfScan } from '../stores/opened-on-use.js'
import type { StoreUpkeep } from './calls.js'
import type { Member } from './member.js'
import type { StoreTraits } from './messages.js'

type Count = { entries: number; bytes: number; estimated: boolean }

/** One of a shared repo's stores. The owner runs its calls, other than queries, and so can offer `compareAndSwap` on any store. */
export class SharedStore extends BaseDatastore {
  readonly #member: Member
  readonly #name: StoreName
  readonly #traits: StoreTraits

  constructor(member: Member, name: StoreName, repo: string) {
    const traits = member.stores[name]
    const abilities = {
      ...traits.abilities,
      compareAndSwap: true,
      expiry: false,
      transactions: false,
      watch: false,
    }
    super({ label: `the ${name} of repo ${repo}`, abilities, keyShape: traits.keyShape, needsOpen: true })
    this.#member = member
    this.#name = name
    this.#traits = traits
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    const value = await this.#member.caller.call('get', [this.#name, key], options)
    // It may lie in the buffer of a whole message.
    return value?.byteLength === value?.buffer.byteLength ? value : value?.slice()
  }

  protected override _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#member.caller.call('getSize', [this.#name, key], options)
  }

  protected override _statEntry(
    key: Key,
    options: AbortOptions,
  ): Promise<{ size: number; modified: Date } | undefined> {
    return this.#member.caller.call('statEntry', [this.#name, key], options)
  }

  protected _iterate(scan: Scan, options: AbortOptions): AsyncIterable<Entry[]> {
    return this.#member.readers.loop((repo) => pagesOfScan(repo.store(this.#name), scan, options))
  }

  protected _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<unknown> {
    return this._write([{ key, value }], options)
  }

  protected _delete(key: Key, options: AbortOptions): Promise<unknown> {
    return this._write([{ key, value: null }], options)
  }

  protected override _write(writes: Write[], options: AbortOptions): Promise<unknown> {
    return this._writeIf([], writes, options)
  }

  protected override _writeIf(conditions: Write[], writes: Write[], options: AbortOptions): Promise<boolean> {
    return this.#member.caller.call('write', [this.#name, conditions, writes], options)
  }

  protected override _sync(options: AbortOptions): Promise<void> {
    return this.#upkeep('sync', options)
  }

  protected override _diskUsage(options: AbortOptions): Promise<number> {
    return this.#upkeep('diskUsage', options)
  }

  protected override _quickCount(options: AbortOptions): Promise<Count> {
    return this.#upkeep('quickCount', options)
  }

  protected override _check(options: AbortOptions): Promise<void> {
    return this.#upkeep('check', options)
  }

  protected override _scrub(options: AbortOptions): Promise<void> {
    return this.#upkeep('scrub', options)
  }

  protected override _collectGarbage(options: AbortOptions): Promise<void> {
    return this.#upkeep('collectGarbage', options)
  }

  protected override _writeProfile(): WriteProfile {
    return { ...(this.#traits.writeProfile as WriteProfile) }
  }

  protected override _storageFolders(): StorageFolder[] {
    return structuredClone(this.#traits.storageFolders as StorageFolder[])
  }

  #upkeep<T>(method: StoreUpkeep, options: AbortOptions): Promise<T> {
    return this.#member.caller.call('upkeep', [this.#name, method], options) as Promise<T>
  }
}
