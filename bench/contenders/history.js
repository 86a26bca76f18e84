import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key } from '@stowage/interface-datastore'
import { inFlight, timed } from '../clock.js'

export async function latest({ folder, count, keys: versions = 1 }) {
  const [store, key] = [new HistoryDatastore(new LevelDatastore(folder, { sync: false })), new Key('/key')]
  await store.open()
  for (let n = 1; n <= versions; n++) await store.put(key, Buffer.from(String(n).padEnd(100)))
  await store.close()
  await store.open()
  const isLatest = async () => Number(Buffer.from(await store.get(key))) === versions
  const result = await timed(count, () => inFlight(1, Array(count).fill(), isLatest))
  await store.close()
  return result
}
