import { hasCode } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import { inlineValueOf, isLive, pointerOf } from './item.js'
import type { Item } from './key-schema.js'
import type { Overflow } from './overflow.js'
import type { Table } from './table.js'

/** Gets the value of an item, from the item or from the overflow store. */
export class ValueReader {
  readonly #table: Table
  readonly #overflow: Overflow | undefined

  constructor(table: Table, overflow: Overflow | undefined) {
    this.#table = table
    this.#overflow = overflow
  }

  /** Also gives the item that the value belongs to, which may be a later one than was passed. */
  async read(
    key: Key,
    first: Item | undefined,
    options: AbortOptions,
  ): Promise<{ item: Item; value: Uint8Array } | undefined> {
    for (let item = first; isLive(item); ) {
      const name = pointerOf(item)
      if (name === undefined) return { item, value: inlineValueOf(item) }
      if (this.#overflow === undefined)
        throw new Error('its value is in an overflow store, and the option overflow is not set')
      try {
        return { item, value: await this.#overflow.store.get(new Key(name), options) }
      } catch (cause) {
        if (!hasCode(cause, 'ERR_NOT_FOUND')) throw cause
        // The key may have been overwritten, and its old value collected, since the item was read.
        item = await this.#table.get(this.#table.schema.attributesOf(key), { ...options, consistent: true })
        if (isLive(item) && pointerOf(item) === name) {
          throw new Error(`its value ${name} is missing from the overflow store (is it the right store?)`, {
            cause,
          })
        }
      }
    }
    return undefined
  }
}
