import { NamespaceDatastore, PartitionedDatastore } from '@stowage/datastore-core'
import { HistoryDatastore } from '@stowage/datastore-history'
import { conformanceOfVariants, IN_FULL } from '../../../testing/conformance.js'
import { key } from '../../../testing/data.js'
import { describeWithEtcd, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { startRelay } from '../../../testing/ports.js'
import { EtcdDatastore } from '../src/index.js'

const conformance = conformanceOfVariants(10)

const abilities = {
  ordered: true,
  atomicBatch: true,
  expiry: true,
  compareAndSwap: true,
  transactions: true,
  watch: true,
}

describeWithEtcd('on etcd', () => {
  const etcd = useEtcd()
  const fresh = (options) => new EtcdDatastore(etcd.endpoints, { prefix: uniquePrefix(), ...options })

  conformance('EtcdDatastore', {
    setup() {
      const options = { prefix: uniquePrefix() }
      return Object.assign(fresh(options), { another: () => fresh(options) })
    },
    createSecondHandle: ({ another }) => another(),
    abilities,
    ...IN_FULL,
  })

  const relays = new Map()
  conformance('EtcdDatastore with local reads', {
    async setup() {
      const relay = await startRelay(etcd.members[0].port)
      const store = new EtcdDatastore(relay.url, { prefix: uniquePrefix(), localReads: true, timeout: 2000 })
      relays.set(store, relay)
      return store
    },
    async breakStore(store) {
      relays.get(store).close()
      await store.close()
    },
    teardown: (store) => relays.get(store).close(),
    abilities,
  })

  conformance('a fenced view, in a namespace', {
    async setup() {
      const store = fresh()
      return new NamespaceDatastore(
        store.fencedBy(await store.locks.acquire('a', { ttl: 600_000 })),
        key('/app'),
      )
    },
    abilities,
  })

  conformance('partitions on etcd', {
    setup: () => new PartitionedDatastore({ a: fresh(), b: fresh() }),
    abilities: { ordered: true, expiry: true, compareAndSwap: true },
  })

  conformance('a history on etcd', {
    setup: () => new HistoryDatastore(fresh()),
    abilities: { ordered: true, atomicBatch: true, compareAndSwap: true, transactions: true },
  })
})
