import {
  BaseDatastore,
  type ChangeListener,
  type Entry,
  type Scan,
  type Write,
} from '@stowage/datastore-core'
import { checkCall, describeKey, kindOf, toKey, toValue } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  InvalidParametersError,
  InvalidValueError,
  Key,
  type KeyLike,
  LimitExceededError,
} from '@stowage/interface-datastore'
import { ExpiryLeases } from './expiry-leases.js'
import { Keyspace } from './keyspace.js'
import { Fence } from './locks/fence.js'
import { type LockQueue, lockQueues } from './locks/lock-queue.js'
import { type EtcdLocks, etcdLocks } from './locks/locks.js'
import { type Claim, checkClaim } from './locks/terms.js'
import { type EtcdOptions, readingLocally, settingsOf } from './options.js'
import { RangePager } from './range-pager.js'
import { revisionNow, watchFrom } from './watch.js'
import { type CallOptions, EtcdClient } from './wire/client.js'
import { exists, type Operation, RANGE, type Entry as Stored } from './wire/messages.js'
import { readEntries, Writer } from './writer.js'

const TRAITS = {
  abilities: {
    ordered: true,
    atomicBatch: true,
    expiry: true,
    compareAndSwap: true,
    transactions: true,
    watch: true,
  },
  needsOpen: false,
  groupsAtOnce: 2,
  // etcd takes 1.5 MiB in a request. The other half MiB is left for prefixes and framing.
  maxGroupBytes: 2 ** 20,
}

export interface CounterOptions extends AbortOptions {
  min?: number | undefined
  max?: number | undefined
}

/** What a store shares with its fenced views. */
class SharedState {
  readonly client: EtcdClient
  readonly keyspace: Keyspace
  readonly expiryLeases: ExpiryLeases
  readonly queueOf: (lockName: string) => LockQueue
  readonly localReads: boolean

  constructor(endpoints: string | readonly string[], options: EtcdOptions) {
    const settings = settingsOf(endpoints, options)
    this.client = new EtcdClient(settings)
    this.keyspace = new Keyspace(settings.prefix)
    this.expiryLeases = new ExpiryLeases(this.client)
    this.queueOf = lockQueues(this.client, this.keyspace)
    this.localReads = settings.localReads
  }
}

/**
 * A store in an etcd cluster, which any number of processes may share. Reads and writes are linearizable.
 *
 * It connects when it is used, and `open` only checks that it can. A write that gets no clear answer rejects with
 * `UnknownOutcomeError`, and is not sent again.
 */
export class EtcdDatastore extends BaseDatastore {
  readonly locks: EtcdLocks
  readonly #shared: SharedState
  readonly #client: EtcdClient
  readonly #keyspace: Keyspace
  #writer: Writer
  #isView = false

  /** Takes the URLs of the cluster's members, as a list or with commas between. */
  constructor(endpoints: string | readonly string[], options: EtcdOptions = {}) {
    const shared = endpoints instanceof SharedState ? endpoints : new SharedState(endpoints, options)
    super({ ...TRAITS, label: shared.client.label })
    this.#shared = shared
    this.#client = shared.client
    this.#keyspace = shared.keyspace
    this.#writer = new Writer(shared.client)
    if (shared.localReads) readingLocally.add(this)
    this.locks = etcdLocks(shared.client, shared.queueOf)
  }

  /** The same keys, where etcd applies a write only if the lock is still held. Others reject with `StaleTokenError`. */
  fencedBy(lock: Claim): EtcdDatastore {
    const claim = checkClaim(lock)
    if (this.#isView)
      throw new InvalidParametersError('A store has one fence at most. Call fencedBy on the store itself.')
    const view = new EtcdDatastore(this.#shared as never)
    view.#writer = new Writer(this.#client, new Fence(claim, this.#shared.queueOf(claim.name)))
    view.#isView = true
    return view
  }

  /**
   * Adds to a whole number that is stored as decimal text, and resolves to the sum. An absent key counts as 0.
   * A sum outside the bounds rejects with `LimitExceededError`, and is not stored.
   */
  async increment(keyLike: KeyLike, by = 1, options: CounterOptions = {}): Promise<number> {
    const { signal } = checkCall('increment', options, { min: 'number', max: 'number' })
    const { min = -Infinity, max = Infinity } = options
    if (!Number.isSafeInteger(by))
      throw new InvalidParametersError(
        `increment adds a whole number, not ${typeof by === 'number' ? by : kindOf(by)}.`,
      )
    if (!(min <= max))
      throw new InvalidParametersError(`No count lies between the min ${min} and the max ${max}.`)
    let sum = 0
    await this.#change('count', keyLike, { signal }, (found, key) => {
      const text = found === undefined ? '0' : Buffer.from(found).toString()
      if (!/^-?\d+$/.test(text) || !Number.isSafeInteger(Number(text)))
        throw new InvalidValueError(
          `${describeKey(key)} does not hold a whole number. Count under another key.`,
        )
      sum = Number(text) + by
      if (sum >= min && sum <= max && Number.isSafeInteger(sum)) return Buffer.from(String(sum))
      throw new LimitExceededError(
        `The counter ${describeKey(key)} stays at ${text}: ${sum} is not within ${min} and ${max}.`,
      )
    })
    return sum
  }

  /** Adds bytes to the end of a value, or to nothing, and resolves to the new length. */
  async append(keyLike: KeyLike, value: Uint8Array, options?: AbortOptions): Promise<number> {
    const tail = new Uint8Array(toValue(value, toKey(keyLike)))
    const whole = await this.#change('append to', keyLike, options, (found) =>
      Buffer.concat([found ?? NOTHING, tail]),
    )
    return whole.length
  }

  protected override async _open(): Promise<void> {
    await this._has(new Key('/'), {})
  }

  protected override _close(): void {
    if (!this.#isView) this.#client.disconnect()
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return valueIn(await this.#entry(key, false, options))
  }

  protected override async _has(key: Key, options: AbortOptions): Promise<boolean> {
    return (await this.#entry(key, true, options)) !== undefined
  }

  protected override async _getMany(
    keys: Key[],
    options: AbortOptions,
  ): Promise<Array<Uint8Array | undefined>> {
    const names = keys.map((key) => this.#keyspace.nameOf(key))
    return (await readEntries(this.#client, names, this.#reading(options))).map(valueIn)
  }

  protected _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<unknown> {
    return this.#writer.put({ key: this.#keyspace.nameOf(key), value }, options)
  }

  protected _delete(key: Key, options: AbortOptions): Promise<unknown> {
    return this._write([{ key, value: null }], options)
  }

  protected override _write(writes: Write[], options: AbortOptions): Promise<unknown> {
    return this._writeIf([], writes, options)
  }

  protected override _writeIf(conditions: Write[], writes: Write[], options: AbortOptions): Promise<boolean> {
    const named = ({ key, value }: Write) => ({ name: this.#keyspace.nameOf(key), value })
    const operations = writes
      .map(named)
      .map(
        ({ name: key, value }): Operation => (value === null ? { delete: { key } } : { put: { key, value } }),
      )
    return this.#writer.commitIfHolding(conditions.map(named), operations, options)
  }

  protected async *_iterate(scan: Scan, options: AbortOptions): AsyncGenerator<Entry[]> {
    const { order, keysOnly, limit } = scan
    const [pages, span] = [new RangePager(this.#client, this.#reading(options)), this.#keyspace.spanOf(scan)]
    for await (const page of order === 'descending'
      ? pages.descending(span, keysOnly)
      : pages.ascending(span, keysOnly, limit))
      yield page.flatMap((entry) => {
        const key = this.#keyspace.keyOf(entry.key)
        return key === undefined ? [] : { key, value: keysOnly ? undefined : valueIn(entry) }
      })
  }

  protected override _putWithTtl(
    key: Key,
    value: Uint8Array,
    ttl: number,
    options: AbortOptions,
  ): Promise<unknown> {
    return this.#shared.expiryLeases.withLease(ttl, (lease) =>
      this.#writer.put({ key: this.#keyspace.nameOf(key), value, lease }, options),
    )
  }

  protected override _setTtl(key: Key, ttl: number, options: AbortOptions): Promise<boolean> {
    const name = this.#keyspace.nameOf(key)
    return this.#shared.expiryLeases.withLease(ttl, (lease) =>
      this.#writer.commit([exists(name)], [{ put: { key: name, lease, keepValue: true } }], options),
    )
  }

  protected override async _getExpiration(key: Key, options: AbortOptions): Promise<number | undefined> {
    // The value is read too, since only then does every version of etcd tell the lease.
    const entry = await this.#entry(key, false, options)
    if (entry === undefined) return undefined
    const end = await this.#shared.expiryLeases.endOf(entry.lease, options)
    if (end !== undefined) return end
    // Its lease has ended. The key has gone with it, or is about to, unless it has been written again.
    const now = await this.#entry(key, false, options)
    return now && String(now.lease) !== String(entry.lease) ? this._getExpiration(key, options) : undefined
  }

  protected override async _watch(
    scan: Scan,
    listener: ChangeListener,
    { signal }: AbortOptions,
  ): Promise<() => void> {
    if (scan.start >= scan.end) return () => {}
    const [span, stop] = [this.#keyspace.spanOf(scan), new AbortController()]
    const events = watchFrom(this.#client, span, await revisionNow(this.#client, span, signal), stop.signal)
    const relay = async (): Promise<void> => {
      for await (const { isDelete, entry } of events) {
        const key = this.#keyspace.keyOf(entry.key)
        if (key === undefined) continue
        listener.change(
          isDelete ? { type: 'delete', key } : { type: 'put', key, value: new Uint8Array(entry.value) },
        )
      }
    }
    relay().catch(listener.fail)
    return () => stop.abort()
  }

  #reading({ signal }: AbortOptions): CallOptions {
    return { signal, local: this.#shared.localReads }
  }

  async #entry(key: Key, keysOnly: boolean, options: AbortOptions): Promise<Stored | undefined> {
    const request = { key: this.#keyspace.nameOf(key), keysOnly, local: this.#shared.localReads }
    return (await this.#client.ask(RANGE, request, this.#reading(options))).entries[0]
  }

  /** Replaces a value atomically by what `next` makes of it, and keeps the key's expiry. */
  #change(
    verb: string,
    keyLike: KeyLike,
    options: AbortOptions | undefined,
    next: (found: Uint8Array | undefined, key: Key) => Uint8Array,
  ): Promise<Uint8Array> {
    return this._runWrite(verb, keyLike, options, async (key, options) => {
      const name = this.#keyspace.nameOf(key)
      let value: Uint8Array = NOTHING
      await this.#writer.update([name], options, ([found]) => {
        value = next(valueIn(found), key)
        return [{ put: { key: name, value, keepLease: found !== undefined } }]
      })
      return value
    })
  }
}

const NOTHING = new Uint8Array()

/** A copy, since the entries of one answer share a buffer. */
const valueIn = (entry: Stored | undefined): Uint8Array | undefined => entry && new Uint8Array(entry.value)
