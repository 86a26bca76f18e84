import { NamespaceDatastore, type Write } from '@stowage/datastore-core'
import {
  type AbortOptions,
  type Datastore,
  Key,
  supports,
  type WriteProfile,
} from '@stowage/interface-datastore'

/** Decides whether, and when, a change begins. `writes` is empty for maintenance. */
export type Gate = <T>(
  writes: Write[],
  options: AbortOptions,
  begin: (options: AbortOptions) => Promise<T>,
) => Promise<T>

/** A store whose every change passes a gate. Those to one key reach it one at a time, in call order. */
export class WriteGate extends NamespaceDatastore {
  readonly #store: Datastore
  readonly #gate: Gate

  constructor(store: Datastore, gate: Gate) {
    super(store, new Key('/'))
    this.#store = store
    this.#gate = gate
  }

  /** A gate does not touch the values, so it takes shared memory if the store does. */
  protected override _writeProfile(): WriteProfile {
    return supports(this.#store, 'writeProfile') ? this.#store.writeProfile() : super._writeProfile()
  }

  protected override _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    return this.#gate([{ key, value }], options, (options) => super._put(key, value, options))
  }

  protected override _delete(key: Key, options: AbortOptions): Promise<void> {
    return this.#gate([{ key, value: null }], options, (options) => super._delete(key, options))
  }

  protected override _write(writes: Write[], options: AbortOptions): Promise<void> {
    return this.#gate(writes, options, (options) => super._write(writes, options))
  }

  protected override _putWithTtl(
    key: Key,
    value: Uint8Array,
    ttl: number,
    options: AbortOptions,
  ): Promise<void> {
    return this.#gate([{ key, value }], options, (options) => super._putWithTtl(key, value, ttl, options))
  }

  protected override _setTtl(key: Key, ttl: number, options: AbortOptions): Promise<boolean> {
    return this.#gate([], options, (options) => super._setTtl(key, ttl, options))
  }

  protected override _compareAndSwap(
    condition: Write,
    write: Write,
    options: AbortOptions,
  ): Promise<boolean> {
    return this.#gate([write], options, (options) => super._compareAndSwap(condition, write, options))
  }

  protected override _writeIf(conditions: Write[], writes: Write[], options: AbortOptions): Promise<boolean> {
    return this.#gate(writes, options, (options) => super._writeIf(conditions, writes, options))
  }

  protected override _scrub(options: AbortOptions): Promise<void> {
    return this.#gate([], options, (options) => super._scrub(options))
  }

  protected override _collectGarbage(options: AbortOptions): Promise<void> {
    return this.#gate([], options, (options) => super._collectGarbage(options))
  }
}
