import {
  type AbortOptions,
  type Key,
  NotSupportedError,
  type Source,
  type StorageFolder,
  type WriteProfile,
} from '@stowage/interface-datastore'
import { mapConcurrently } from '../async/concurrency.js'
import { unlessAbsent } from '../checks/failure.js'
import { checkedValue } from '../checks/results.js'
import type { Awaitable, ChangeListener, Entry, Scan, Write } from './store-types.js'

/**
 * What a store supplies to `BaseDatastore`: four primitives, and others that it overrides where it can do
 * better or declares an ability.
 *
 * A primitive is called with checked arguments on an open store, and a write never while an earlier one to
 * the same key is running. It may throw anything: the base wraps it in the contract's errors. A value passed in
 * is on loan until the primitive settles, and a value returned is given away.
 */
export abstract class StorePrimitives {
  /** `undefined` when the key is absent. */
  protected abstract _get(key: Key, options: AbortOptions): Awaitable<Uint8Array | undefined>
  protected abstract _put(key: Key, value: Uint8Array, options: AbortOptions): Awaitable<unknown>
  protected abstract _delete(key: Key, options: AbortOptions): Awaitable<unknown>
  /** Yields every entry within the scan's bounds once, singly or in pages. It may yield others too. */
  protected abstract _iterate(scan: Scan, options: AbortOptions): Source<Entry | Entry[]>

  /** Define this in a store that holds a resource. The base then refuses calls until `open()`. */
  protected _open?(): Awaitable<void>
  /** Called when nothing is in flight any more. */
  protected _close?(): Awaitable<void>
  /** Define this in a store whose acknowledged writes are not yet durable. */
  protected _sync?(options: AbortOptions): Awaitable<void>
  /** Why the store cannot take a key, or `undefined` if it can. Replaces the check against `keyShape`. */
  protected _refuseKey?(key: Key): string | undefined
  /** Whether `_iterate` can keep key order for this scan. The default is the `ordered` ability. */
  protected _canOrder?(scan: Scan): boolean

  // Each of these four serves the ability of its name, which a store has only if it also defines the method.
  protected _quickCount?(
    options: AbortOptions,
  ): Awaitable<{ entries: number; bytes: number; estimated: boolean }>
  /** `undefined` when the key is absent. */
  protected _statEntry?(
    key: Key,
    options: AbortOptions,
  ): Awaitable<{ size: number; modified: Date } | undefined>
  protected _writeProfile?(): WriteProfile
  protected _storageFolders?(): StorageFolder[]

  protected _has(key: Key, options: AbortOptions): Awaitable<boolean> {
    return Promise.resolve(this._getSize(key, options)).then((size) => size !== undefined)
  }

  protected _getSize(key: Key, options: AbortOptions): Awaitable<number | undefined> {
    return unlessAbsent(() => this._get(key, options)).then((value) => checkedValue(value)?.length)
  }

  protected _getMany(keys: Key[], options: AbortOptions): Awaitable<Array<Uint8Array | undefined>> {
    return mapConcurrently(keys, (key) => unlessAbsent(() => this._get(key, options)))
  }

  /** Serves batches, `putMany` and `deleteMany`. No key comes twice. Atomic if `atomicBatch` is declared. */
  protected _write(writes: Write[], options: AbortOptions): Awaitable<unknown> {
    return mapConcurrently(writes, ({ key, value }) =>
      value === null ? this._delete(key, options) : this._put(key, value, options),
    )
  }

  protected _diskUsage(_options: AbortOptions): Awaitable<number> {
    return missing('_diskUsage')
  }

  protected _check(_options: AbortOptions): Awaitable<void> {
    return missing('_check')
  }

  protected _scrub(_options: AbortOptions): Awaitable<void> {
    return missing('_scrub')
  }

  protected _collectGarbage(_options: AbortOptions): Awaitable<void> {
    return missing('_collectGarbage')
  }

  protected _putWithTtl(
    _key: Key,
    _value: Uint8Array,
    _ttl: number,
    _options: AbortOptions,
  ): Awaitable<unknown> {
    return missing('_putWithTtl')
  }

  /** `false` when the key is absent. */
  protected _setTtl(_key: Key, _ttl: number, _options: AbortOptions): Awaitable<boolean> {
    return missing('_setTtl')
  }

  /** Milliseconds since 1970: `Infinity` for an entry that never expires, `undefined` when it is absent. */
  protected _getExpiration(_key: Key, _options: AbortOptions): Awaitable<number | undefined> {
    return missing('_getExpiration')
  }

  /** For transactions: in one atomic step, applies the writes if every condition holds, and tells whether. */
  protected _writeIf(_conditions: Write[], _writes: Write[], _options: AbortOptions): Awaitable<boolean> {
    return missing('_writeIf')
  }

  protected _compareAndSwap(condition: Write, write: Write, options: AbortOptions): Awaitable<boolean> {
    return this._writeIf([condition], [write], options)
  }

  /** Starts telling the listener of changes within the scan's bounds, and returns the way to stop. */
  protected _watch(_scan: Scan, _listener: ChangeListener, _options: AbortOptions): Awaitable<() => void> {
    return missing('_watch')
  }
}

function missing(primitive: string): never {
  throw new NotSupportedError(
    `The store declares an ability that needs ${primitive}, but does not define it.`,
  )
}
