import type { AbortOptions, Datastore, Key } from '@stowage/interface-datastore'
import { mapConcurrently } from '../async/concurrency.js'
import { idOf } from '../base/key-id.js'
import type { Scan, Write } from '../base/store-types.js'
import { WriteOrder } from '../writes/write-order.js'

const SLOWEST = 0

/**
 * Lists tiers one after another, in no order. A key is shown by its home, the slowest tier that has it, so nothing
 * has to remember what was shown. Writes come through here, because they move a key's home.
 */
export class TierListings {
  readonly #slowestFirst: readonly Datastore[]
  readonly #order = new WriteOrder()
  /** For each listing under way, the homes that keys had before a put took them to the slowest tier. */
  readonly #formerHomes = new Set<Map<string, number>>()

  constructor(slowestFirst: readonly Datastore[]) {
    this.#slowestFirst = slowestFirst
  }

  async *keys(selection: Scan['selection'], options: AbortOptions): AsyncGenerator<Key> {
    const formerHomes = new Map<string, number>()
    this.#formerHomes.add(formerHomes)
    try {
      await this.#order.ended()
      for (const [at, tier] of this.#slowestFirst.entries()) {
        for await (const key of tier.queryKeys(selection, options)) {
          // In turn with the writes: half way through its delete, a key seems at home in a faster tier.
          const home = at === SLOWEST ? at : await this.#order.run([key], () => this.#homeOf(key, options))
          if ((formerHomes.get(idOf(key)) ?? home) === at) yield key
        }
      }
    } finally {
      this.#formerHomes.delete(formerHomes)
    }
  }

  writing(writes: Write[], write: () => Promise<void>): Promise<void> {
    const keys = writes.map(({ key }) => key)
    return this.#order.run(keys, async () => {
      if (this.#formerHomes.size > 0) await mapConcurrently(writes, (one) => this.#noteHome(one))
      await write()
    })
  }

  async #noteHome({ key, value }: Write): Promise<void> {
    if (value === null) return
    const home = await this.#homeOf(key, {}).catch((cause: Error) => {
      // Without its code, so that the caller is told of a failed write, not of a failed `has`.
      throw new Error(cause.message, { cause })
    })
    if (home === undefined || home === SLOWEST) return
    for (const homes of this.#formerHomes) if (!homes.has(idOf(key))) homes.set(idOf(key), home)
  }

  async #homeOf(key: Key, options: AbortOptions): Promise<number | undefined> {
    for (const [at, tier] of this.#slowestFirst.entries()) if (await tier.has(key, options)) return at
    return undefined
  }
}
