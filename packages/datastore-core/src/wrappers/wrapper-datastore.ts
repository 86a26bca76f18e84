import {
  type Abilities,
  type AbilityMethods,
  type AbortOptions,
  type Batch,
  type Change,
  type Datastore,
  type KeyShape,
  type StorageFolder,
  supports,
} from '@stowage/interface-datastore'
import { onEach } from '../async/concurrency.js'
import { BaseDatastore } from '../base/base-datastore.js'
import { groupingOf, type Internals, internalsOf } from '../base/internals.js'
import type { ChangeListener, StoreTraits, Write } from '../base/store-types.js'

/** The wrappers that have each store open. Closing a store under one of them would fail its calls in flight. */
const users = new WeakMap<Datastore, Set<WrapperDatastore>>()

/**
 * A store made of other stores. Opening, closing, `sync` and maintenance reach each of them once, and a
 * maintenance ability is declared if any of them has it.
 */
export abstract class WrapperDatastore extends BaseDatastore {
  readonly #stores: Datastore[]

  constructor(stores: readonly Datastore[], traits: StoreTraits) {
    const any = (ability: keyof Abilities): boolean => stores.some((store) => supports(store, ability))
    super({
      ...traits,
      needsOpen: false,
      ...groupingOf(stores),
      abilities: {
        diskUsage: any('diskUsage'),
        check: any('check'),
        scrub: any('scrub'),
        collectGarbage: any('collectGarbage'),
        storageFolders: any('storageFolders'),
        ...traits.abilities,
      },
    })
    this.#stores = [...new Set(stores)]
    const own = internalsOf.get(this) as Internals
    internalsOf.set(this, {
      ...own,
      writesEnded: async () => {
        await own.writesEnded()
        await Promise.all(this.#stores.map((store) => internalsOf.get(store)?.writesEnded()))
      },
    })
  }

  /** If one store fails to open, those opened before it are closed again. */
  protected override async _open(): Promise<void> {
    for (const [at, store] of this.#stores.entries()) {
      try {
        users.set(store, (users.get(store) ?? new Set<WrapperDatastore>()).add(this))
        await store.open()
      } catch (error) {
        users.get(store)?.delete(this)
        await Promise.allSettled(this.#stores.slice(0, at).map((opened) => this.#leave(opened)))
        throw error
      }
    }
  }

  protected override async _close(): Promise<void> {
    await onEach(this.#stores, (store) => this.#leave(store))
  }

  protected override async _sync(options: AbortOptions): Promise<void> {
    await onEach(this.#stores, (store) => store.sync(options))
  }

  // The stores beneath refuse what they cannot take, and know their limits better than any declared shape.
  protected override _refuseKey(): undefined {}

  protected override async _diskUsage(options: AbortOptions): Promise<number> {
    const sizes = await onEach(this.#able('diskUsage'), (store) => store.diskUsage(options))
    return sizes.reduce((sum, size) => sum + size, 0)
  }

  protected override async _check(options: AbortOptions): Promise<void> {
    await onEach(this.#able('check'), (store) => store.check(options))
  }

  protected override async _scrub(options: AbortOptions): Promise<void> {
    await onEach(this.#able('scrub'), (store) => store.scrub(options))
  }

  protected override async _collectGarbage(options: AbortOptions): Promise<void> {
    await onEach(this.#able('collectGarbage'), (store) => store.collectGarbage(options))
  }

  protected override _storageFolders(): StorageFolder[] {
    return foldersOf(this.#stores)
  }

  async #leave(store: Datastore): Promise<void> {
    users.get(store)?.delete(this)
    // A write that was aborted has left this wrapper, but may still be running in the store.
    await (users.get(store)?.size ? internalsOf.get(store)?.writesEnded() : store.close())
  }

  #able<Ability extends keyof Abilities>(ability: Ability): Array<AbilityMethods[Ability]> {
    return this.#stores.filter((store) => supports(store, ability))
  }
}

/** The folders of those stores that tell theirs, each once. */
export function foldersOf(stores: Iterable<Datastore>): StorageFolder[] {
  const all = [...stores].flatMap((store) =>
    supports(store, 'storageFolders') ? store.storageFolders() : [],
  )
  return [...new Map(all.map((folder) => [folder.path, folder])).values()]
}

/** A batch for passing on the writes that `_write` was given, whose values are copies already. */
export function batchFor(store: Datastore): Batch {
  return plainWritesOf(store)?.borrowingBatch() ?? store.batch()
}

/** `undefined` also for a store that overrides `batch`, and so expects its writes to come that way. */
export function plainWritesOf(
  store: Datastore,
): Pick<Internals, 'borrowingBatch' | 'writeDistinct'> | undefined {
  return store.batch === BaseDatastore.prototype.batch ? internalsOf.get(store) : undefined
}

/** The methods of an ability that the wrapper declares, and so knows the store to have. */
export function methodsOf<Ability extends keyof Abilities>(
  store: Datastore,
  _: Ability,
): AbilityMethods[Ability] {
  return store as AbilityMethods[Ability]
}

export function addWrite(target: Pick<Batch, 'put' | 'delete'>, write: Write): void {
  if (write.value === null) target.delete(write.key)
  else target.put(write.key, write.value)
}

/** The shape that fits all of the given ones. */
export function narrowestShape(shapes: ReadonlyArray<KeyShape | undefined>): KeyShape {
  const minSegments = Math.max(0, ...shapes.map((shape) => shape?.minSegments ?? 0))
  const maxBytes = Math.min(...shapes.map((shape) => shape?.maxBytes ?? Infinity))
  return {
    ...(minSegments > 0 && { minSegments }),
    ...(maxBytes < Infinity && { maxBytes }),
    ...(shapes.some((shape) => shape?.textOnly) && { textOnly: true }),
    ...(shapes.some((shape) => shape?.partitioned) && { partitioned: true }),
  }
}

/** Passes on the changes of watches that `start` begins. Returns the way to stop them all. */
export async function relayChanges(
  listener: ChangeListener,
  start: (signal: AbortSignal) => Array<Promise<AsyncIterable<Change>>>,
): Promise<() => void> {
  const controller = new AbortController()
  const relay = async (changes: AsyncIterable<Change>): Promise<void> => {
    for await (const change of changes) listener.change(change)
  }
  try {
    for (const changes of await Promise.all(start(controller.signal))) relay(changes).catch(listener.fail)
  } catch (error) {
    controller.abort()
    throw error
  }
  return () => controller.abort()
}
