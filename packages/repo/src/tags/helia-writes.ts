import { onEach } from '@stowage/datastore-core/internal'
import type { AbortOptions, Key } from '@stowage/interface-datastore'
import { isHeliaRootKey } from '../pins/helia-format.js'
import { WriteGate } from '../stores/write-gate.js'
import type { Tagging } from './change-tags.js'
import { tagHeliaRoot } from './helia-tags.js'

/**
 * What callers' writes to the datastore go through. One to a root of Helia's resolves only when the root's tag agrees
 * with it, and until then later writes to its keys wait. Helia itself uses `put` and `delete`, which change the record
 * and the tag in one step. After any other write, the tag follows.
 */
export class HeliaWrites extends WriteGate {
  readonly #repo: Tagging

  constructor(repo: Tagging) {
    super(repo.datastore, async (writes, options, begin) => {
      const result = await begin(options)
      const roots = writes.filter(({ key }) => isHeliaRootKey(key))
      // Without the signal, since the records are written.
      if (roots.length > 0) await onEach(roots, ({ key }) => tagHeliaRoot(repo, key, {}))
      return result
    })
    this.#repo = repo
  }

  protected override _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    return this.#writeOne(key, value, options, () => this.#repo.datastore.put(key, value, options))
  }

  protected override _delete(key: Key, options: AbortOptions): Promise<void> {
    return this.#writeOne(key, null, options, () => this.#repo.datastore.delete(key, options))
  }

  /** Closing only waits for the writes. The repo still needs the store beneath. */
  protected override async _close(): Promise<void> {}

  async #writeOne(
    key: Key,
    value: Uint8Array | null,
    options: AbortOptions,
    alone: () => Promise<unknown>,
  ): Promise<void> {
    await (isHeliaRootKey(key) ? tagHeliaRoot(this.#repo, key, options, { value, alone }) : alone())
  }
}
