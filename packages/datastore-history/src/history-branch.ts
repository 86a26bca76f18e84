import { BaseDatastore, type Entry, type Scan, type StoreTraits, type Write } from '@stowage/datastore-core'
import {
  boundsOf,
  checkCall,
  checkOptions,
  inGroups,
  kindOf,
  slices,
  toKey,
} from '@stowage/datastore-core/internal'
import type { StorageFolder } from '@stowage/interface-datastore'
import {
  type AbortOptions,
  byKey,
  byKeyDescending,
  InvalidParametersError,
  type Key,
  type KeyLike,
  type KeySelector,
  ReadOnlyError,
  type Source,
} from '@stowage/interface-datastore'
import { VERSIONS_PER_MS } from './clock.js'
import {
  chainOf,
  headIn,
  headsBetween,
  isOn,
  keyIn,
  LAST_VERSION,
  linksBetween,
  linksUpTo,
} from './format.js'
import type { Version, VersionStore, View } from './version-store.js'

/** Their values are in memory together. */
const VALUES_AT_ONCE = 32

export interface HistoryOptions extends AbortOptions {
  /** The most versions wanted of each key. */
  limit?: number | undefined
}

/** @internal */
export interface BranchParts {
  versionStore: VersionStore
  view: View
  traits: StoreTraits
  /** For a view, which stays usable for as long as its store is open. */
  openStore?: (() => Promise<void>) | undefined
}

/** One branch of a `HistoryDatastore`, as a store of the latest values or of those at a past time. */
export class HistoryBranch extends BaseDatastore {
  readonly #parts: BranchParts
  readonly #versionStore: VersionStore
  readonly #view: View

  /** @internal */
  constructor(parts: BranchParts) {
    const { versionStore, view, traits, openStore } = parts
    super({ ...traits, label: versionStore.label, needsOpen: openStore === undefined })
    this.#parts = parts
    this.#versionStore = versionStore
    this.#view = view
  }

  /** The branch as it was at a time, or just after a version, as a read-only store. It shows no later write. */
  at(moment: Date | { version: number }): HistoryBranch {
    return this._view({
      until: Math.min(this.#view.until, versionAt(moment), this.#versionStore.lastVersion),
    })
  }

  /** A key's writes and deletes, newest first. */
  history(key: KeyLike, options?: HistoryOptions): AsyncIterable<Version> {
    return this.historyMany([key], options)
  }

  /** The same for each of some keys, in their order. */
  async *historyMany(keys: Source<KeyLike>, options: HistoryOptions = {}): AsyncIterable<Version> {
    const { signal } = checkCall('history', options, { limit: 'number' })
    const { branch, until } = this.#view
    for await (const key of keys) {
      const range = linksUpTo(chainOf(toKey(key), branch), until)
      yield* this.#versionStore.versions(this.#view, range, { signal }, options.limit)
    }
  }

  /** The same for each selected key, deleted or not, in key order. */
  async *queryHistory(selector: KeySelector = {}, options: HistoryOptions = {}): AsyncIterable<Version> {
    const { signal } = checkCall('queryHistory', options, { limit: 'number' })
    checkOptions('a selector', selector, { prefix: 'any', under: 'any', range: 'any' })
    const bounds = boundsOf(selector)
    if (options.limit === undefined)
      return yield* this.#versionStore.versions(this.#view, linksBetween(bounds), { signal })
    for await (const { key, value } of this.#versionStore.store.query(
      { range: headsBetween(bounds) },
      { signal },
    )) {
      const { chain } = headIn(key, value)
      if (isOn(chain, this.#view.branch)) yield* this.history(keyIn(chain), options)
    }
  }

  /** @internal */
  protected _view(view: Partial<View>): HistoryBranch {
    return new HistoryBranch({
      versionStore: this.#versionStore,
      view: { ...this.#view, ...view },
      traits: this.#parts.traits,
      openStore: this.#parts.openStore ?? (() => this.open()),
    })
  }

  protected override _open(): Promise<void> {
    return this.#parts.openStore?.() ?? this.#versionStore.open()
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return (await this._getMany([key], options))[0]
  }

  protected override _getMany(keys: Key[], options: AbortOptions): Promise<Array<Uint8Array | undefined>> {
    return this.#versionStore.read(this.#view, keys, options)
  }

  protected override async _has(key: Key, options: AbortOptions): Promise<boolean> {
    return (await this.#versionStore.find(this.#view, [key], options))[0] !== undefined
  }

  protected _put(key: Key, value: Uint8Array): Promise<unknown> {
    return this._write([{ key, value }])
  }

  protected _delete(key: Key): Promise<unknown> {
    return this._write([{ key, value: null }])
  }

  protected override _write(writes: Write[]): Promise<unknown> {
    return this._writeIf([], writes)
  }

  protected override _writeIf(conditions: Write[], writes: Write[]): Promise<boolean> {
    if (this.#view.until !== LAST_VERSION)
      throw new ReadOnlyError(
        `A past state of ${this.#versionStore.label} cannot be changed. Write to the branch itself.`,
      )
    return this.#versionStore.append(this.#view.branch, writes, conditions)
  }

  /** A link never changes, so the values are as consistent as the underlying store's listing of the heads. */
  protected async *_iterate(scan: Scan, options: AbortOptions): AsyncGenerator<Entry[]> {
    const [versionStore, view] = [this.#versionStore, this.#view]
    const orders = [scan.order === 'descending' ? byKeyDescending : byKey]
    const pairs = versionStore.store.query({ range: headsBetween(scan), orders }, options)
    for await (const group of inGroups(
      pairs,
      (pair) => pair,
      options.signal ?? new AbortController().signal,
    )) {
      const heads = group
        .map(({ key, value }) => headIn(key, value))
        .filter(({ chain }) => isOn(chain, view.branch))
      for (const some of slices(heads, Math.min(VALUES_AT_ONCE, scan.limit ?? Infinity))) {
        const links = (await versionStore.current(view, some, options)).filter((link) => link !== undefined)
        const values = scan.keysOnly ? undefined : await versionStore.values(view, links, options)
        yield links
          .map(({ chain }, at) => ({ key: keyIn(chain), value: values?.[at] }))
          .filter(({ value }) => scan.keysOnly || value !== undefined)
      }
    }
  }

  protected override _sync(options: AbortOptions): Promise<void> {
    return this.#versionStore.store.sync(options)
  }

  protected override _diskUsage(options: AbortOptions): Promise<number> {
    return this.#underlying.diskUsage(options)
  }

  protected override _storageFolders(): StorageFolder[] {
    return this.#versionStore.folders
  }

  protected override _check(options: AbortOptions): Promise<void> {
    return this.#underlying.check(options)
  }

  protected override _scrub(options: AbortOptions): Promise<void> {
    return this.#underlying.scrub(options)
  }

  protected override _collectGarbage(options: AbortOptions): Promise<void> {
    return this.#underlying.collectGarbage(options)
  }

  get #underlying(): BaseDatastore {
    return this.#versionStore.store as BaseDatastore
  }
}

function versionAt(moment: Date | { version: number }): number {
  const version = moment instanceof Date ? (moment.getTime() + 1) * VERSIONS_PER_MS - 1 : moment?.version
  if (Number.isInteger(version)) return Math.max(0, Math.min(version, LAST_VERSION))
  const given = moment instanceof Date ? 'an invalid one' : kindOf(moment)
  throw new InvalidParametersError(`at takes { version } or a valid Date, not ${given}.`)
}
