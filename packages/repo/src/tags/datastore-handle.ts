import { abortable, onEach, toKey, toOptions } from '@stowage/datastore-core/internal'
import type { AbortOptions, Batch, Key, KeyLike, Source } from '@stowage/interface-datastore'
import { HELIA_TAG_PREFIX, isHeliaRootKey } from '../pins/helia-format.js'
import { tagKey } from '../pins/tag-format.js'
import { StoreHandle } from '../stores/store-handle.js'
import type { Tagging } from './change-tags.js'
import { type RecordWrite, tagHeliaRoot } from './helia-tags.js'

/**
 * `repo.datastore`. A write to one of Helia's roots resolves only when the root's tag agrees with it. Helia itself uses
 * `put` and `delete`, which change both in one step. After a batch or a stream, the tag follows.
 */
export class DatastoreHandle extends StoreHandle {
  readonly #opening: () => Tagging | undefined

  constructor(opening: () => Tagging | undefined, notOpen: () => Error) {
    super(
      () => opening()?.datastore,
      notOpen,
      () => opening()?.generation.noteChange(),
    )
    this.#opening = opening
  }

  override async put(given: KeyLike, value: Uint8Array, options?: AbortOptions): Promise<Key> {
    const key = toKey(given)
    const repo = this.#taggerOf(key)
    if (repo === undefined || !(value instanceof Uint8Array)) return await super.put(key, value, options)
    const copy = Uint8Array.from(value)
    const alone = (): Promise<Key> =>
      repo.datastore.put(key, copy).finally(() => repo.generation.noteChange())
    await this.#tag(key, options, { value: copy, alone })
    return key
  }

  override async delete(given: KeyLike, options?: AbortOptions): Promise<void> {
    const key = toKey(given)
    const repo = this.#taggerOf(key)
    if (repo === undefined) await super.delete(key, options)
    else await this.#tag(key, options, { value: null, alone: () => repo.datastore.delete(key) })
  }

  override putMany(
    pairs: Source<{ key: KeyLike; value: Uint8Array }>,
    options?: AbortOptions,
  ): AsyncGenerator<Key> {
    return this.#tagging(super.putMany(pairs, options))
  }

  override deleteMany(keys: Source<KeyLike>, options?: AbortOptions): AsyncGenerator<Key> {
    return this.#tagging(super.deleteMany(keys, options))
  }

  override batch(): Batch {
    const batch = super.batch()
    const roots: Key[] = []
    const noted = (given: KeyLike): Key => {
      const key = toKey(given)
      if (isHeliaRootKey(key)) roots.push(key)
      return key
    }
    return {
      put: (key, value) => batch.put(noted(key), value),
      delete: (key) => batch.delete(noted(key)),
      commit: async (options) => {
        const [repo, keys] = [this.#opening(), roots.splice(0)]
        if (repo === undefined || keys.length === 0) return await batch.commit(options)
        // It must not overtake a put or a delete of these keys that is still reading its DAG.
        const tags = keys.map((key) => tagKey(HELIA_TAG_PREFIX + key))
        await repo.track(repo.pinWriter.inOrder(tags, () => batch.commit(options)))
        await onEach(keys, (key) => this.#tag(key))
      },
    }
  }

  async *#tagging(written: AsyncIterable<Key>): AsyncGenerator<Key> {
    for await (const key of written) {
      if (isHeliaRootKey(key)) await this.#tag(key)
      yield key
    }
  }

  async #tag(key: Key, given?: AbortOptions, write?: RecordWrite): Promise<void> {
    const [repo, options] = [this.#taggerOf(key), toOptions(given)]
    if (repo !== undefined) await abortable(tagHeliaRoot(repo, key, options, write), options.signal)
  }

  /** A repo that is closed or read-only has none, and its store refuses the write. */
  #taggerOf(key: Key): Tagging | undefined {
    const repo = this.#opening()
    return repo?.readOnly === false && isHeliaRootKey(key) ? repo : undefined
  }
}
