import type { Key, Pair } from '@stowage/interface-datastore'
import type { Entry } from '../base/store-types.js'

const FIRST_KEYS = 16
const MAX_KEYS = 128
const TARGET_BYTES = 4 * 1024 * 1024

export type ReadValues = (keys: Key[]) => Promise<Array<Uint8Array | undefined>>

/**
 * Reads the values that entries lack. Sizes are unknown beforehand, so the number read at once follows the
 * sizes just seen. An absent key is skipped, or ends the stream with the error that `absent` makes.
 */
export async function* withValues(
  pages: AsyncIterable<Entry[]>,
  read: ReadValues,
  { limit = Infinity, absent }: { limit?: number | undefined; absent?: (key: Key) => Error } = {},
): AsyncGenerator<Pair[]> {
  let window = FIRST_KEYS
  let wanted = limit
  for await (const page of pages) {
    if (page.every((entry) => entry.value !== undefined)) {
      yield page as Pair[]
      continue
    }
    for (let at = 0; at < page.length && wanted > 0; ) {
      const entries = page.slice(at, at + Math.min(window, wanted))
      const lacking = entries.filter((entry) => entry.value === undefined).map((entry) => entry.key)
      const values = (lacking.length === 0 ? [] : await read(lacking)).values()
      const pairs: Pair[] = []
      let largest = 1
      for (const { key, value = values.next().value } of entries) {
        if (value !== undefined) {
          pairs.push({ key, value })
          largest = Math.max(largest, value.length)
        } else if (absent !== undefined) {
          yield pairs
          throw absent(key)
        }
      }
      at += entries.length
      wanted -= pairs.length
      window = Math.min(MAX_KEYS, window * 4, Math.ceil(TARGET_BYTES / largest))
      yield pairs
    }
  }
}
