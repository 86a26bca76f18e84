import type { Write } from '@stowage/datastore-core'
import { pagesOf } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import { ifThereIsRoom } from '../errors.js'
import { cidIn, REACHES } from '../pins/pin-format.js'

/** Stores reaches that had to be worked out, as those of Kubo's pins are. Without room, they are worked out again. */
export async function saveReaches(store: Datastore, writes: Write[], options: AbortOptions): Promise<void> {
  const batch = store.batch()
  for (const { key, value } of writes) batch.put(key, value as Uint8Array)
  await ifThereIsRoom(batch.commit(options))
}

/** Deletes the reaches whose roots are not kept any more. Kubo leaves them behind when it unpins. */
export async function pruneReaches(
  store: Datastore,
  keeps: (multihash: Uint8Array) => boolean,
  options: AbortOptions,
): Promise<void> {
  for await (const keys of pagesOf(store.queryKeys({ under: REACHES }, options))) {
    const batch = store.batch()
    for (const key of keys) if (!keeps(cidIn(key).multihash.bytes)) batch.delete(key)
    if (!(await ifThereIsRoom(batch.commit(options)))) return
  }
}
