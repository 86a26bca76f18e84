import { describeKey, slices } from '@stowage/datastore-core/internal'
import { keyOf, type StoredKey } from '../format/section.js'
import type { RecordReader } from './record-reader.js'

/** Few, since their values may be large. */
const KEYS_AT_ONCE = 32

/** Rejects with the number of records that cannot be read, and the first of them. */
export async function checkRecords(
  pages: AsyncIterable<StoredKey[]>,
  reader: RecordReader,
  check: () => void,
): Promise<void> {
  let count = 0
  let first: { key: StoredKey; failure: Error } | undefined
  for await (const page of pages) {
    for (const keys of slices(page, KEYS_AT_ONCE)) {
      check()
      const found = await reader.find(keys.map((key) => ({ key, withValue: true })))
      for (const [at, matches] of found.entries()) {
        if (!matches?.every(({ failure }) => failure !== undefined)) continue
        count++
        first ??= { key: keys[at] as StoredKey, failure: matches[0]?.failure as Error }
      }
    }
  }
  if (first === undefined) return
  const { message, code } = first.failure as NodeJS.ErrnoException
  const others = count > 1 ? ` and ${count - 1} more` : ''
  const problem = `${describeKey(keyOf(first.key))}${others} cannot be read: ${message}. Put such keys again, or delete them`
  throw Object.assign(new Error(problem, { cause: first.failure }), { code })
}
