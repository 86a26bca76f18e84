import { checkStore } from '@stowage/datastore-core/internal'
import type { Datastore, Key, Pair, QueryOf } from '@stowage/interface-datastore'
import type { Datastore as TheirDatastore, Pair as TheirPair } from 'interface-datastore'
import { signalOf, theirKey } from './conversions.js'
import { generate } from './generator.js'

const theirPair = ({ key, value }: Pair): TheirPair => ({ key: theirKey(key), value })

/** A Stowage store as the `Datastore` that Helia and libp2p take. Its owner still opens and closes it. */
export function toDatastore(store: Datastore): TheirDatastore {
  checkStore(store, 'toDatastore')
  return {
    async put(key, value, options) {
      await store.put(key, value, signalOf(options))
      return key
    },
    get: (key, options) => store.get(key, signalOf(options)),
    has: (key, options) => store.has(key, signalOf(options)),
    delete: (key, options) => store.delete(key, signalOf(options)),
    putMany: (pairs, options) => generate(() => store.putMany(pairs, signalOf(options)), theirKey),
    getMany: (keys, options) => generate(() => store.getMany(keys, signalOf(options)), theirPair),
    deleteMany: (keys, options) => generate(() => store.deleteMany(keys, signalOf(options)), theirKey),
    batch() {
      const batch = store.batch()
      return {
        put: (key, value) => batch.put(key, value),
        delete: (key) => batch.delete(key),
        commit: (options) => batch.commit(signalOf(options)),
      }
    },
    query: (query, options) =>
      generate(() => store.query(ourQuery(query, theirPair), signalOf(options)), theirPair),
    queryKeys: (query, options) =>
      generate(() => store.queryKeys(ourQuery(query, theirKey), signalOf(options)), theirKey),
  }
}

function ourQuery<Ours extends Key | Pair, Theirs>(
  { prefix, filters, orders, offset, limit }: QueryOf<Theirs>,
  convert: (item: Ours) => Theirs,
): QueryOf<Ours> {
  return {
    prefix: prefix ?? undefined,
    filters: filters?.map((filter) => (item) => filter(convert(item))),
    // Their stores sort by each order in turn, which makes the last one the primary.
    orders: orders?.toReversed().map((order) => (a, b) => order(convert(a), convert(b))),
    offset,
    limit,
  }
}
