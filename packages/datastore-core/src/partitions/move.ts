import { type Datastore, type Key, PutFailedError, supports } from '@stowage/interface-datastore'
import { throwIfAborted } from '../async/abort.js'
import { mapConcurrently } from '../async/concurrency.js'
import { overlap } from '../async/overlap.js'
import type { Write } from '../base/store-types.js'
import { inGroups } from '../bulk/groups.js'
import { readMany } from '../bulk/read-many.js'
import { slices } from '../bulk/slices.js'
import { sameValue } from '../checks/arguments.js'
import { describeKey, unlessAbsent } from '../checks/failure.js'
import type { WriteOrder } from '../writes/write-order.js'
import type { Layout } from './layout.js'
import { RECORD_KEY, writeUnderRecord } from './set-record.js'

/** Their values are in memory together. */
const KEYS_AT_ONCE = 64
const GROUPS_AT_ONCE = 4

/** Gives each key that moves a second copy, in its new partition, and keeps that the same as the first. */
export class Move {
  copied = 0
  readonly #from: Layout
  readonly #to: Layout
  readonly #order: WriteOrder
  #failure: { error: unknown } | undefined

  constructor(from: Layout, to: Layout, order: WriteOrder) {
    this.#from = from
    this.#to = to
    this.#order = order
  }

  /** Looks at the new partitions too, where an earlier attempt may have left a key that has been deleted since. */
  async copyAll(stores: Iterable<Datastore>, signal: AbortSignal): Promise<void> {
    for (const store of stores) {
      const moving = inGroups(
        keysIn(store, (key) => this.#moves(key), signal),
        (key) => ({ key }),
        signal,
      )
      async function* groups(): AsyncGenerator<Array<{ key: Key }>> {
        for await (const group of moving) yield* slices(group, KEYS_AT_ONCE)
      }
      const copy = (group: Array<{ key: Key }>): Promise<void> => {
        const keys = group.map(({ key }) => key)
        return this.#order.run(keys, () => this.#equalise(keys))
      }
      for await (const _ of overlap(groups, copy, GROUPS_AT_ONCE)) {
        throwIfAborted(signal)
        this.assertSound()
      }
    }
  }

  /** Follows a write, in its turn, even one that failed. The write stands if this fails, and the move does not. */
  async follow(keys: Key[]): Promise<void> {
    const moving = keys.filter((key) => this.#moves(key))
    try {
      for (const some of this.#failure ? [] : slices(moving, KEYS_AT_ONCE)) await this.#equalise(some)
    } catch (error) {
      this.#failure ??= { error }
    }
  }

  assertSound(): void {
    if (this.#failure !== undefined) throw this.#failure.error
  }

  #moves(key: Key): boolean {
    return this.#from.storeOf(key) !== this.#to.storeOf(key)
  }

  async #equalise(keys: Key[]): Promise<void> {
    const [values, copies] = [await readMany(this.#from, keys, {}), await readMany(this.#to, keys, {})]
    const canExpire = supports(this.#from, 'expiry') && supports(this.#to, 'expiry')
    const writes = keys
      .map((key, at) => ({ key, value: values[at] ?? null }))
      // A copy that is the same may lack its expiry.
      .filter(({ value }, at) => (canExpire && value !== null) || !sameValue(value, copies[at] ?? null))
    for (const store of new Set(writes.map(({ key }) => this.#to.storeOf(key))))
      await writeUnderRecord(
        store,
        writes.filter(({ key }) => this.#to.storeOf(key) === store),
      )
    await this.#readBack(writes)

    const puts = writes.filter(({ value }) => value !== null)
    await mapConcurrently(canExpire ? puts : [], async ({ key }) => {
      const ttl = await this.#ttlOf(key)
      if (ttl < Infinity) await this.#to.setTtl(key, Math.max(1, ttl))
    })
    this.copied += puts.length
  }

  /**
   * The originals are deleted on the strength of this. It runs in the keys' turn, and before the copies get their
   * expiries, so none of them can have changed or expired since it was written.
   */
  async #readBack(writes: Write[]): Promise<void> {
    const keys = writes.map(({ key }) => key)
    const copies = await readMany(this.#to, keys, {})
    const wrong = writes.find(({ value }, at) => !sameValue(value, copies[at] ?? null))
    if (wrong === undefined) return
    throw new PutFailedError(
      `The partition that ${describeKey(wrong.key)} moves to does not give back what was written to it. ` +
        'The keys stay where they are. Check that store, then call settled() to go on.',
    )
  }

  async #ttlOf(key: Key): Promise<number> {
    const expiry = async (): Promise<number> => (await this.#from.getExpiration(key))?.getTime() ?? Infinity
    return ((await unlessAbsent(expiry)) ?? 0) - Date.now()
  }
}

/** Deletes the keys that a layout has elsewhere. No write goes to those any more. */
export async function deleteStrays(store: Datastore, layout: Layout, signal: AbortSignal): Promise<void> {
  const strays = keysIn(store, (key) => layout.storeOf(key) !== store, signal)
  for await (const group of inGroups(strays, (key) => ({ key, value: null }), signal))
    for (const some of slices(group, KEYS_AT_ONCE)) await writeUnderRecord(store, some)
}

function keysIn(store: Datastore, test: (key: Key) => boolean, signal: AbortSignal): AsyncIterable<Key> {
  return store.queryKeys({ filters: [(key) => !key.equals(RECORD_KEY) && test(key)] }, { signal })
}
