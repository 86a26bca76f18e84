import type { Key, Pair } from '@stowage/interface-datastore'
import { overlap } from '../async/overlap.js'
import type { Entry } from '../base/store-types.js'

const FIRST_KEYS = 16
const MAX_KEYS = 128
const TARGET_BYTES = 4 * 1024 * 1024

export type ReadValues = (keys: Key[]) => Promise<Array<Uint8Array | undefined>>

/** Sizes are unknown beforehand, so the number of values that are read at once follows the sizes just seen. */
function nextWindow(window: number, pairs: Pair[]): number {
  const largest = pairs.reduce((largest, { value }) => Math.max(largest, value.length), 1)
  return Math.min(MAX_KEYS, window * 4, Math.ceil(TARGET_BYTES / largest))
}

/** Reads the values that entries lack, and skips the keys that are absent. */
export async function* withValues(
  pages: AsyncIterable<Entry[]>,
  read: ReadValues,
  limit = Infinity,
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
      for (const { key, value = values.next().value } of entries)
        if (value !== undefined) pairs.push({ key, value })
      at += entries.length
      wanted -= pairs.length
      window = nextWindow(window, pairs)
      yield pairs
    }
  }
}

/**
 * Reads the values of groups of keys, up to `width` reads at once, so that the store reads while the caller takes
 * results. An absent key ends the stream with the error that `absent` makes. `groups` is as in `overlap`.
 */
export async function* readPairs(
  groups: (oldest: () => Promise<unknown> | undefined) => AsyncIterable<Entry[]>,
  read: ReadValues,
  { width, absent }: { width: number; absent(key: Key): Error },
): AsyncGenerator<Pair[]> {
  let window = FIRST_KEYS
  async function* windows(oldest: () => Promise<unknown> | undefined): AsyncGenerator<Key[]> {
    for await (const group of groups(oldest)) {
      const keys = group.map(({ key }) => key)
      do yield keys.splice(0, window)
      while (keys.length > 0)
    }
  }
  async function readWindow(keys: Key[]): Promise<{ pairs: Pair[]; missing: Key | undefined }> {
    const values = await read(keys)
    const pairs: Pair[] = []
    for (let value = values[0]; value !== undefined; value = values[pairs.length])
      pairs.push({ key: keys[pairs.length] as Key, value })
    window = nextWindow(window, pairs)
    return { pairs, missing: keys[pairs.length] }
  }
  for await (const { pairs, missing } of overlap(windows, readWindow, width)) {
    yield pairs
    if (missing !== undefined) throw absent(missing)
  }
}
