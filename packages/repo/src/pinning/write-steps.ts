import type { Write } from '@stowage/datastore-core'
import { addWrite, hasCode } from '@stowage/datastore-core/internal'
import { type Datastore, type Key, type Pair, supports } from '@stowage/interface-datastore'
import { UNINDEXED } from '../pins/pin-format.js'

/** The writes of a change to some pins. It is an index entry that makes a pin. */
export interface Steps {
  /** The new pins' records, and the entries that find those by name and expiry. */
  records: Pair[]
  others: Pair[]
  entries: Pair[]
  /** These rely on the new pins, and the old pins outlast them. */
  commits: Write[]
  oldEntries: Key[]
  leftovers: Key[]
}

/** In one atomic batch if the store takes that, and otherwise in an order that is safe to stop anywhere. */
export async function writeSteps(
  store: Datastore,
  unlimited: Datastore,
  steps: Steps,
  idPrefix: string,
): Promise<void> {
  if (supports(store, 'atomicBatch') && (await writeAtomically(store, steps))) return
  const { records, others, entries, commits, oldEntries, leftovers } = steps
  try {
    await putDurably(store, [...others, ...records])
  } catch (error) {
    // These keys have the new ids, so they are nobody else's.
    await Promise.allSettled([
      deleteDurably(
        store,
        records.map(({ key }) => key),
      ),
    ])
    throw error
  }
  // Once this note is written, the pins are as good as made: readers count them, and the next change indexes them.
  const note = entries.length > 1 ? [{ key: UNINDEXED, value: new TextEncoder().encode(idPrefix) }] : []
  await putDurably(unlimited, note)
  await putDurably(unlimited, entries)
  await putDurably(
    unlimited,
    commits.filter((write): write is Pair => write.value !== null),
  )
  await deleteDurably(
    store,
    commits.flatMap(({ key, value }) => (value === null ? key : [])),
  )
  await deleteDurably(store, [...note.map(({ key }) => key), ...oldEntries])
  await deleteDurably(store, leftovers)
}

/** Resolves to `false` if the batch is too large for the store. */
async function writeAtomically(store: Datastore, steps: Steps): Promise<boolean> {
  const puts = [...steps.others, ...steps.records, ...steps.entries]
  const deletes = [...steps.oldEntries, ...steps.leftovers]
  if (puts.length + deletes.length + steps.commits.length === 0) return true
  try {
    const batch = store.batch()
    for (const { key, value } of puts) batch.put(key, value)
    for (const write of steps.commits) addWrite(batch, write)
    for (const key of deletes) batch.delete(key)
    await batch.commit()
  } catch (error) {
    if (hasCode(error, 'ERR_LIMIT_EXCEEDED')) return false
    throw error
  }
  await store.sync()
  return true
}

export async function putDurably(store: Datastore, pairs: Pair[]): Promise<void> {
  if (pairs.length === 0) return
  for await (const _ of store.putMany(pairs));
  await store.sync()
}

export async function deleteDurably(store: Datastore, keys: Key[]): Promise<void> {
  if (keys.length === 0) return
  for await (const _ of store.deleteMany(keys));
  await store.sync()
}
