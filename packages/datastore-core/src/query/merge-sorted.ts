import { byKey, byKeyDescending, type KeyOrder } from '@stowage/interface-datastore'
import { mapConcurrently } from '../async/concurrency.js'
import type { Entry, Scan } from '../base/store-types.js'

export function comparatorOf(order: NonNullable<Scan['order']>): KeyOrder {
  return order === 'ascending' ? byKey : byKeyDescending
}

/** Merges sorted streams, holding one entry of each. Of equal keys, only the earliest stream's is kept. */
export async function* mergeSorted(
  streams: AsyncIterable<Entry>[],
  compare: KeyOrder,
): AsyncGenerator<Entry> {
  const cursors = streams.map((stream) => ({
    iterator: stream[Symbol.asyncIterator](),
    head: undefined as Entry | undefined,
  }))
  const advance = async (cursor: (typeof cursors)[number]): Promise<void> => {
    const next = await cursor.iterator.next()
    cursor.head = next.done ? undefined : next.value
  }

  try {
    await mapConcurrently(cursors, advance)
    for (;;) {
      let first: Entry | undefined
      for (const { head } of cursors) if (head && (!first || compare(head, first) < 0)) first = head
      if (first === undefined) return
      yield first
      for (const cursor of cursors) if (cursor.head?.key.equals(first.key)) await advance(cursor)
    }
  } finally {
    await mapConcurrently(cursors, ({ iterator }) => iterator.return?.())
  }
}
