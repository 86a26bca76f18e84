import { pagesOf } from '@stowage/datastore-core/internal'
import type { Datastore, Key } from '@stowage/interface-datastore'
import { LINK_LISTS, ListRecords, pairsOf } from '../pins/link-lists.js'
import type { PinTally } from '../pins/pin-tally.js'
import { deleteDurably, putDurably } from './write-steps.js'

const LISTS_AT_ONCE = 10_000

/** Stores the lists that are still needed anew, and then deletes the old records. A crash only leaves some twice. */
export async function compactLists(store: Datastore, { graph }: PinTally): Promise<void> {
  const old: Key[] = []
  for await (const key of store.queryKeys({ under: LINK_LISTS })) old.push(key)
  for await (const lists of pagesOf(graph.keptLists(), LISTS_AT_ONCE)) {
    const records = new ListRecords()
    for (const list of lists) records.add(list)
    await putDurably(store, pairsOf(records.take()))
  }
  await deleteDurably(store, old)
}
