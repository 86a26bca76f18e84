import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
} from '@stowage/interface-datastore'
import { onAbort } from '../async/abort.js'
import { idOf } from '../base/key-id.js'
import type { Write } from '../base/store-types.js'
import { checkStore } from '../checks/arguments.js'
import { KeyCache, type Knowledge } from './key-cache.js'
import { ROOT } from './key-prefix.js'
import { NamespaceDatastore } from './namespace-datastore.js'

export interface CacheOptions {
  /** The most memory for keys and values. The default is 32 MiB. */
  maxBytes?: number | undefined
  /** Milliseconds for which an answer is reused, and so another writer's change can go unseen. One minute. */
  maxAge?: number | undefined
}

const ABSENT: Knowledge = { present: false }
/** An aborted write may still take effect at any moment, so what is read of its key is not remembered. */
const UNSETTLED: Knowledge = { present: false }
const ofValue = (value: Uint8Array | null | undefined): Knowledge =>
  value ? { present: true, size: value.length, value } : ABSENT

/** The reads of one key that are in flight. A write takes this out of the map, and so voids them. */
interface Reading {
  count: number
  value?: SharedRead
  size?: SharedRead
}

interface SharedRead {
  result: Promise<Knowledge>
  /** Aborted once the read is over or unwanted. */
  controller: AbortController
  callers: number
}

/**
 * Remembers the values, sizes and absences of a slow store. Writes go through to the store, and queries
 * always ask it.
 */
export class CachedDatastore extends NamespaceDatastore {
  readonly #cache: KeyCache
  readonly #reading = new Map<string, Reading>()

  constructor(store: Datastore, options: CacheOptions = {}) {
    CachedDatastore.checkOptions('CachedDatastore', options, { maxBytes: 'number', maxAge: 'number' })
    const { maxBytes = 32 * 1024 * 1024, maxAge = 60_000 } = options
    if (!(maxBytes > 0 && maxAge > 0))
      throw new InvalidParametersError('maxBytes and maxAge must be above 0.')
    super(checkStore(store, 'CachedDatastore'), ROOT)
    this.#cache = new KeyCache(maxBytes, maxAge)
  }

  protected override async _close(): Promise<void> {
    this.#cache.clear()
    await super._close()
  }

  protected override async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    let known = await this.#recall(key, options)
    if (known === undefined || (known.present && known.value === undefined)) {
      known = await this.#shared(key, 'value', options, async (options) =>
        ofValue(await super._get(key, options)),
      )
    }
    return known.present ? new Uint8Array(known.value as Uint8Array) : undefined
  }

  protected override async _has(key: Key, options: AbortOptions): Promise<boolean> {
    return (await this._getSize(key, options)) !== undefined
  }

  protected override async _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    const read = async (options: AbortOptions): Promise<Knowledge> => {
      const size = await super._getSize(key, options)
      return size === undefined ? ABSENT : { present: true, size }
    }
    const known = (await this.#recall(key, options)) ?? (await this.#shared(key, 'size', options, read))
    return known.present ? known.size : undefined
  }

  protected override async _getMany(
    keys: Key[],
    options: AbortOptions,
  ): Promise<Array<Uint8Array | undefined>> {
    // Expiries cannot be asked for in bulk, so an entry whose expiry is unknown is read again with the rest.
    const known = keys
      .map((key) => this.#cache.recall(idOf(key)))
      .map((found) => (this.#isSure(found) ? found : undefined))
    const isAnswer = (knowledge: Knowledge | undefined): boolean =>
      knowledge?.present === false || !!knowledge?.value
    const unknown = keys.filter((_, at) => !isAnswer(known[at]))
    const reading = super._getMany(unknown, options)
    await Promise.all(unknown.map((key, at) => this.#learning(key, async () => ofValue((await reading)[at]))))
    const read = (await reading).values()
    return known.map((knowledge) => {
      if (!isAnswer(knowledge)) return read.next().value
      return knowledge?.present ? knowledge.value?.slice() : undefined
    })
  }

  protected override _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    return this.#writing([{ key, value }], options, () => super._put(key, value, options))
  }

  protected override _delete(key: Key, options: AbortOptions): Promise<void> {
    return this.#writing([{ key, value: null }], options, () => super._delete(key, options))
  }

  protected override _write(writes: Write[], options: AbortOptions): Promise<void> {
    return this.#writing(writes, options, () => super._write(writes, options))
  }

  protected override _putWithTtl(
    key: Key,
    value: Uint8Array,
    ttl: number,
    options: AbortOptions,
  ): Promise<void> {
    return this.#voiding([{ key }], options, () => super._putWithTtl(key, value, ttl, options))
  }

  protected override _setTtl(key: Key, ttl: number, options: AbortOptions): Promise<boolean> {
    return this.#voiding([{ key }], options, () => super._setTtl(key, ttl, options))
  }

  protected override _compareAndSwap(
    condition: Write,
    write: Write,
    options: AbortOptions,
  ): Promise<boolean> {
    return this.#voiding([write], options, () => super._compareAndSwap(condition, write, options))
  }

  // What a transaction read may have been stale. Forgetting it lets the next attempt succeed.
  protected override _writeIf(conditions: Write[], writes: Write[], options: AbortOptions): Promise<boolean> {
    return this.#voiding([...conditions, ...writes], options, () =>
      super._writeIf(conditions, writes, options),
    )
  }

  protected override _scrub(options: AbortOptions): Promise<void> {
    return super._scrub(options).finally(() => this.#cache.clear())
  }

  /** A read does not tell when an entry expires, so that is asked when the entry is first reused. */
  async #recall(key: Key, options: AbortOptions): Promise<Knowledge | undefined> {
    const known = this.#cache.recall(idOf(key))
    if (known?.present && this.abilities.expiry)
      known.expires ??= (await super._getExpiration(key, options)) ?? 0
    return this.#isSure(known) ? known : undefined
  }

  #isSure(known: Knowledge | undefined): boolean {
    return (
      known !== UNSETTLED && (!known?.present || !this.abilities.expiry || (known.expires ?? 0) > Date.now())
    )
  }

  /** One read serves every caller who asks meanwhile, and is aborted when all of them have given up. */
  async #shared(
    key: Key,
    kind: 'value' | 'size',
    { signal }: AbortOptions,
    read: (options: AbortOptions) => Promise<Knowledge>,
  ): Promise<Knowledge> {
    let shared = this.#reading.get(idOf(key))?.[kind]
    if (shared === undefined || shared.controller.signal.aborted) {
      const controller = new AbortController()
      const result = this.#learning(key, () => read(controller)).finally(() => controller.abort())
      shared = { result, controller, callers: 0 }
      ;(this.#reading.get(idOf(key)) as Reading)[kind] = shared
    }
    const joined = shared
    joined.callers++
    const unsubscribe = onAbort(signal, () => {
      if (--joined.callers === 0) joined.controller.abort()
    })
    return await joined.result.finally(unsubscribe)
  }

  /** Remembers what a read finds, unless a write to the key ended meanwhile. */
  async #learning(key: Key, read: () => Promise<Knowledge>): Promise<Knowledge> {
    const id = idOf(key)
    const reading = this.#reading.get(id) ?? { count: 0 }
    this.#reading.set(id, reading)
    reading.count++
    try {
      const knowledge = await read()
      if (this.#reading.get(id) === reading && this.#cache.recall(id) !== UNSETTLED)
        this.#cache.learn(id, knowledge)
      return knowledge
    } finally {
      if (--reading.count === 0 && this.#reading.get(id) === reading) this.#reading.delete(id)
    }
  }

  async #writing(writes: Write[], options: AbortOptions, write: () => Promise<void>): Promise<void> {
    await this.#voiding(writes, options, write)
    for (const { key, value } of writes) {
      this.#cache.learn(
        idOf(key),
        value === null ? ABSENT : { present: true, size: value.length, value, expires: Infinity },
      )
    }
  }

  /** A write that fails may have taken effect, so its keys are forgotten either way. */
  async #voiding<T>(
    touched: Array<{ key: Key }>,
    { signal }: AbortOptions,
    write: () => Promise<T>,
  ): Promise<T> {
    try {
      return await write()
    } finally {
      for (const { key } of touched) {
        if (signal?.aborted) this.#cache.learn(idOf(key), UNSETTLED)
        else this.#cache.forget(idOf(key))
        this.#reading.delete(idOf(key))
      }
    }
  }
}
