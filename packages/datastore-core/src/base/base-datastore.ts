import {
  type Abilities,
  type AbortOptions,
  type Batch,
  type Change,
  CloseFailedError,
  type Datastore,
  DeleteFailedError,
  GetFailedError,
  HasFailedError,
  InvalidKeyError,
  type Key,
  type KeyLike,
  type KeyQuery,
  type KeySelector,
  type KeyShape,
  NotSupportedError,
  OpenFailedError,
  OperationFailedError,
  type Pair,
  PutFailedError,
  type Query,
  type Source,
  type StorageFolder,
  type Transaction,
  type WriteProfile,
} from '@stowage/interface-datastore'
import { abortError, onAbort } from '../async/abort.js'
import { onEach } from '../async/concurrency.js'
import { inGroups } from '../bulk/groups.js'
import { type ReadValues, readPairs } from '../bulk/with-values.js'
import { writeMany } from '../bulk/write-many.js'
import { checkTtl, misfit, toKey, toValue } from '../checks/arguments.js'
import { codeOf, describeKey, notFound, unlessAbsent } from '../checks/failure.js'
import { checkFields, checkOptions, checkTraits, type OptionTypes } from '../checks/options.js'
import { checkedEntry, checkedValue } from '../checks/results.js'
import { boundsOf, SELECTOR_FIELDS, within } from '../query/bounds.js'
import { evaluate } from '../query/evaluate.js'
import { type Plan, planKeys, planPairs } from '../query/plan.js'
import { ChangeFeed } from '../writes/change-feed.js'
import { OptimisticTransaction } from '../writes/optimistic-transaction.js'
import { borrowedPut, lastPerKey, ownedPut, WriteBatch } from '../writes/write-batch.js'
import { type Action, CallRunner } from './call-runner.js'
import { type Grouping, internalsOf } from './internals.js'
import { Lifecycle } from './lifecycle.js'
import { StorePrimitives } from './store-primitives.js'
import type { Awaitable, Entry, Scan, StoreTraits, Write } from './store-types.js'

const MAX_READS_AT_ONCE = 3

const OPEN: Action = { verb: 'open', Failure: OpenFailedError }
const CLOSE: Action = { verb: 'close', Failure: CloseFailedError }
const PUT: Action = { verb: 'put', Failure: PutFailedError }
const GET: Action = { verb: 'get', Failure: GetFailedError }
const HAS: Action = { verb: 'look for', Failure: HasFailedError }
const DELETE: Action = { verb: 'delete', Failure: DeleteFailedError }
const other = (verb: string): Action => ({ verb, Failure: OperationFailedError })
const actionOf = (writes: Write[]): Action => (writes.some(({ value }) => value !== null) ? PUT : DELETE)

/**
 * The whole contract on top of `_get`, `_put`, `_delete` and `_iterate`.
 *
 * The methods of an ability that the store does not declare reject with `NotSupportedError`.
 */
export abstract class BaseDatastore extends StorePrimitives implements Datastore {
  readonly abilities: Readonly<Abilities>
  readonly keyShape: Readonly<KeyShape>
  readonly #label: string
  readonly #lifecycle: Lifecycle
  readonly #run: CallRunner
  readonly #grouping: Grouping

  constructor(traits: StoreTraits = {}) {
    super()
    checkTraits(traits)
    const { abilities = {}, keyShape, label, needsOpen, readOnly = false } = traits
    // A store that copies the abilities of another may not know these, and so cannot serve them.
    const served: Abilities = {
      ...abilities,
      quickCount: this._quickCount && abilities.quickCount,
      statEntry: this._statEntry && abilities.statEntry,
      writeProfile: this._writeProfile && abilities.writeProfile,
      storageFolders: this._storageFolders && abilities.storageFolders,
    }
    this.abilities = Object.freeze(Object.fromEntries(Object.entries(served).filter(([, able]) => able)))
    this.keyShape = Object.freeze({ ...keyShape })
    this.#label = label ?? (new.target.name || 'the store')
    this.#lifecycle = new Lifecycle({
      label: this.#label,
      needsOpen: needsOpen ?? this._open !== undefined,
      open: () => this.#run.attempt(OPEN, [], {}, () => this._open?.()),
      close: () => this.#run.attempt(CLOSE, [], {}, () => this._close?.()),
    })
    this.#run = new CallRunner(this.#lifecycle, this.#label, readOnly)
    this.#grouping = {
      groupsAtOnce: traits.groupsAtOnce ?? 1,
      maxGroupBytes: traits.maxGroupBytes ?? Infinity,
    }
    internalsOf.set(this, {
      grouping: this.#grouping,
      writeIf: (conditions, writes, options) => this.#writeIf(conditions, writes, options),
      borrowingBatch: () => this.#batch(borrowedPut),
      writeDistinct: async (writes, options) => {
        for (const { key } of writes) this.#key(key)
        await this.#writeDistinct(writes, options)
      },
      readMany: (keys, options) =>
        this.#run.read(GET, keys, options, (options) =>
          this.#reader(options)(keys.map((key) => this.#key(key))),
        ),
      findSize: (key, options) =>
        this.#run.read(GET, [this.#key(key)], options, (options) => this._getSize(key, options)),
      sizeMany: (keys, options) =>
        this.#run.read(GET, keys, options, (options) =>
          onEach(keys, (key) => this._getSize(this.#key(key), options)),
        ),
      writesEnded: () => this.#run.writesEnded(),
    })
  }

  /** For a store's constructor: refuses unknown options and values of the wrong type. */
  protected static checkOptions(store: string, options: object, types: OptionTypes): void {
    checkOptions(`the options of ${store}`, options, types)
  }

  open(): Promise<void> {
    return this.#lifecycle.open()
  }

  close(): Promise<void> {
    return this.#lifecycle.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async put(keyLike: KeyLike, value: Uint8Array, options?: AbortOptions): Promise<Key> {
    const key = this.#key(keyLike)
    const bytes = borrow(value, key, options)
    await this.#run.write(PUT, [key], options, (options) => this._put(key, bytes, options))
    return key
  }

  async get(keyLike: KeyLike, options?: AbortOptions): Promise<Uint8Array> {
    const key = this.#key(keyLike)
    const read = async (options: AbortOptions) => checkedValue(await this._get(key, options))
    return this.#found(key, await this.#run.read(GET, [key], options, read))
  }

  async has(keyLike: KeyLike, options?: AbortOptions): Promise<boolean> {
    const key = this.#key(keyLike)
    return await this.#run.read(HAS, [key], options, (options) => this._has(key, options))
  }

  async getSize(keyLike: KeyLike, options?: AbortOptions): Promise<number> {
    const key = this.#key(keyLike)
    return this.#found(
      key,
      await this.#run.read(GET, [key], options, (options) => this._getSize(key, options)),
    )
  }

  async delete(keyLike: KeyLike, options?: AbortOptions): Promise<void> {
    const key = this.#key(keyLike)
    await this.#run.write(DELETE, [key], options, (options) => this._delete(key, options))
  }

  putMany(pairs: Source<{ key: KeyLike; value: Uint8Array }>, options?: AbortOptions): AsyncGenerator<Key> {
    return this.#writeMany(pairs, options, (pair) => borrowedPut(this.#key(pair?.key), pair.value))
  }

  getMany(keys: Source<KeyLike>, options?: AbortOptions): AsyncGenerator<Pair> {
    return this.#lifecycle.stream(options, (options, stop) => {
      const width = Math.min(this.#grouping.groupsAtOnce, MAX_READS_AT_ONCE)
      return readPairs(
        (busy) => inGroups(keys, (key) => ({ key: this.#key(key) }), stop, busy),
        this.#reader(options),
        {
          width,
          absent: (key) => notFound(key, this.#label),
        },
      )
    })
  }

  deleteMany(keys: Source<KeyLike>, options?: AbortOptions): AsyncGenerator<Key> {
    return this.#writeMany(keys, options, (key) => ({ key: this.#key(key), value: null }))
  }

  batch(): Batch {
    return this.#batch(ownedPut)
  }

  query(query: Query & { keysOnly: true }, options?: AbortOptions): AsyncGenerator<{ key: Key }>
  query(query?: Query, options?: AbortOptions): AsyncGenerator<Pair>
  query(query: Query = {}, options?: AbortOptions): AsyncGenerator<Entry> {
    const project = ({ key, value }: Entry): Entry => (query.keysOnly ? { key } : { key, value })
    return this.#lifecycle.stream(options, (options) => this.#evaluate(planPairs(query), options, project))
  }

  queryKeys(query: KeyQuery = {}, options?: AbortOptions): AsyncGenerator<Key> {
    return this.#lifecycle.stream(options, (options) =>
      this.#evaluate(planKeys(query), options, ({ key }) => key),
    )
  }

  async sync(options?: AbortOptions): Promise<void> {
    await this._run('sync', options, (options) => this._sync?.(options))
  }

  async diskUsage(options?: AbortOptions): Promise<number> {
    this.#require('diskUsage')
    return await this._run('measure', options, (options) => this._diskUsage(options))
  }

  async quickCount(options?: AbortOptions): Promise<{ entries: number; bytes: number; estimated: boolean }> {
    const count = this.#primitive('quickCount', this._quickCount)
    return await this._run('measure', options, (options) => count.call(this, options))
  }

  async statEntry(keyLike: KeyLike, options?: AbortOptions): Promise<{ size: number; modified: Date }> {
    const stat = this.#primitive('statEntry', this._statEntry)
    const key = this.#key(keyLike)
    return this.#found(
      key,
      await this.#run.read(GET, [key], options, (options) => stat.call(this, key, options)),
    )
  }

  writeProfile(): WriteProfile {
    return this.#primitive('writeProfile', this._writeProfile).call(this)
  }

  storageFolders(): StorageFolder[] {
    return this.#primitive('storageFolders', this._storageFolders).call(this)
  }

  async check(options?: AbortOptions): Promise<void> {
    this.#require('check')
    await this._run('check', options, (options) => this._check(options))
  }

  async scrub(options?: AbortOptions): Promise<void> {
    this.#require('scrub')
    await this.#run.write(other('scrub'), [], options, (options) => this._scrub(options))
  }

  async collectGarbage(options?: AbortOptions): Promise<void> {
    this.#require('collectGarbage')
    await this.#run.write(other('collect garbage in'), [], options, (options) =>
      this._collectGarbage(options),
    )
  }

  async putWithTtl(keyLike: KeyLike, value: Uint8Array, ttl: number, options?: AbortOptions): Promise<Key> {
    this.#require('expiry')
    checkTtl(ttl)
    const key = this.#key(keyLike)
    const bytes = borrow(value, key, options)
    await this.#run.write(PUT, [key], options, (options) => this._putWithTtl(key, bytes, ttl, options))
    return key
  }

  async setTtl(keyLike: KeyLike, ttl: number, options?: AbortOptions): Promise<void> {
    this.#require('expiry')
    checkTtl(ttl)
    const key = this.#key(keyLike)
    const found = await this.#run.write(PUT, [key], options, (options) => this._setTtl(key, ttl, options))
    if (!found) throw notFound(key, this.#label)
  }

  async getExpiration(keyLike: KeyLike, options?: AbortOptions): Promise<Date | undefined> {
    this.#require('expiry')
    const key = this.#key(keyLike)
    const time = await this.#run.read(GET, [key], options, (options) => this._getExpiration(key, options))
    return time === Infinity ? undefined : new Date(this.#found(key, time))
  }

  async compareAndSwap(
    keyLike: KeyLike,
    expected: Uint8Array | null,
    next: Uint8Array | null,
    options?: AbortOptions,
  ): Promise<boolean> {
    this.#require('compareAndSwap')
    const key = this.#key(keyLike)
    const condition = { key, value: expected === null ? null : borrow(expected, key, options) }
    const write = { key, value: next === null ? null : borrow(next, key, options) }
    return await this.#run.write(PUT, [key], options, (options) =>
      this._compareAndSwap(condition, write, options),
    )
  }

  transaction(): Transaction {
    this.#require('transactions')
    return new OptimisticTransaction({
      label: this.#label,
      checkKey: (key) => this.#key(key),
      read: (key, options) => unlessAbsent(() => this.get(key, options)),
      writeIf: (conditions, writes, options) => this.#writeIf(conditions, writes, options),
    })
  }

  #writeIf(conditions: Write[], writes: Write[], options: AbortOptions | undefined): Promise<boolean> {
    const keys = [...writes, ...conditions].map(({ key }) => key)
    return this.#run.write(PUT, keys, options, (options) => this._writeIf(conditions, writes, options))
  }

  async watch(selector: KeySelector = {}, options?: AbortOptions): Promise<AsyncIterableIterator<Change>> {
    this.#require('watch')
    checkFields('a selector', selector, SELECTOR_FIELDS)
    const scan: Scan = { ...boundsOf(selector), keysOnly: false }
    const feed = new ChangeFeed()
    const change = (change: Change): void => {
      if (within(change.key, scan)) feed.push(change)
    }
    try {
      await this._run('watch', options, async ({ signal }) => {
        const fail = (error: unknown): void => feed.fail(this.#run.explain(error, other('watch'), []))
        feed.holds(this.#lifecycle.endOnClose((error) => feed.interrupt(error)))
        if (signal) feed.holds(onAbort(signal, () => feed.interrupt(abortError(signal))))
        feed.holds(await this._watch(scan, { change, fail }, { signal }))
      })
    } catch (error) {
      await feed.return()
      throw error
    }
    return feed
  }

  /**
   * Runs a method that a store adds to the contract as the contract's own are run: refused when closed,
   * abortable, awaited by `close`. A failure reads "Cannot <verb> <store>".
   */
  protected async _run<T>(
    verb: string,
    options: AbortOptions | undefined,
    work: (options: AbortOptions) => Awaitable<T>,
  ): Promise<T> {
    return await this.#run.read(other(verb), [], options, work)
  }

  /** As `_run`, for a method that changes one key. It takes its place among that key's other writes. */
  protected async _runWrite<T>(
    verb: string,
    keyLike: KeyLike,
    options: AbortOptions | undefined,
    work: (key: Key, options: AbortOptions) => Awaitable<T>,
  ): Promise<T> {
    const key = this.#key(keyLike)
    return await this.#run.write({ ...PUT, verb }, [key], options, (options) => work(key, options))
  }

  /** For `_write` to throw when it knows which of its writes may not have been applied. */
  protected _unwritten(keys: Key[], writes: Write[], cause: unknown): unknown {
    const error = this.#run.explain(cause, actionOf(writes), keys)
    return /^ERR_(PUT|DELETE)_FAILED$/.test(codeOf(error)) ? Object.assign(error as Error, { keys }) : error
  }

  #key(keyLike: KeyLike): Key {
    const key = toKey(keyLike)
    const reason = this._refuseKey ? this._refuseKey(key) : misfit(key, this.keyShape)
    if (reason === undefined) return key
    throw new InvalidKeyError(`Cannot use the key ${describeKey(key)} in ${this.#label}: ${reason}.`)
  }

  #found<T>(key: Key, result: T | undefined): T {
    if (result === undefined) throw notFound(key, this.#label)
    return result
  }

  #require(ability: keyof Abilities): void {
    if (this.abilities[ability]) return
    throw new NotSupportedError(
      `There is no ability ${ability} in ${this.#label}. Ask supports(store, '${ability}') first.`,
    )
  }

  #primitive<Method>(ability: keyof Abilities, method: Method | undefined): Method {
    this.#require(ability)
    return method as Method
  }

  #batch(makePut: typeof ownedPut): Batch {
    return new WriteBatch(
      (key) => this.#key(key),
      (writes, options) => this.#write(writes, options),
      makePut,
    )
  }

  #write(writes: Write[], options: AbortOptions | undefined): Promise<void> {
    return this.#writeDistinct(lastPerKey(writes), options)
  }

  async #writeDistinct(writes: Write[], options: AbortOptions | undefined): Promise<void> {
    const keys = writes.map(({ key }) => key)
    await this.#run.write(actionOf(writes), keys, options, async (options) => {
      if (writes.length > 0) await this._write(writes, options)
    })
  }

  #writeMany<In>(
    source: Source<In>,
    options: AbortOptions | undefined,
    toWrite: (item: In) => Write,
  ): AsyncGenerator<Key> {
    const write = (writes: Write[]): Promise<void> => this.#write(writes, options)
    return this.#lifecycle.stream(options, (_options, stop) =>
      writeMany(source, toWrite, { write, ...this.#grouping }, stop),
    )
  }

  #reader(options: AbortOptions): ReadValues {
    return (keys) =>
      this.#run.attempt(GET, keys, options, async (options) =>
        (await this._getMany(keys, options)).map(checkedValue),
      )
  }

  #evaluate<Item>(
    plan: Plan,
    options: AbortOptions,
    project: (entry: Entry) => Item,
  ): AsyncGenerator<Item[]> {
    const ordered = this.abilities.ordered === true
    const canOrder = (scan: Scan): boolean => this._canOrder?.(scan) ?? ordered
    const iterate = (scan: Scan): AsyncIterable<Entry[]> => this.#pages(scan, options)
    return evaluate(plan, { ordered, canOrder, iterate, read: this.#reader(options) }, project)
  }

  async *#pages(scan: Scan, options: AbortOptions): AsyncGenerator<Entry[]> {
    try {
      for await (const found of this._iterate(scan, options))
        yield (Array.isArray(found) ? found : [found]).map(checkedEntry)
    } catch (error) {
      throw this.#run.explain(error, other('query'), [])
    }
  }
}

/** An abort hands the buffer back to the caller while the write may still be reading it, so the write gets a copy. */
function borrow(value: unknown, key: Key, options: AbortOptions | undefined): Uint8Array {
  const bytes = toValue(value, key)
  return options?.signal ? new Uint8Array(bytes) : bytes
}
