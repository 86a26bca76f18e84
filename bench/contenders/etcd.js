// Stowage's store and the bare client etcd3, each on a new member whose data is on the measured disk.
import { randomBytes } from 'node:crypto'
import { dirname } from 'node:path'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { Key } from '@stowage/interface-datastore'
import { Etcd3 } from 'etcd3'
import { startEtcd } from '../../testing/etcd-cluster.js'
import { inFlight, tally, timed } from '../clock.js'

async function measured({ folder, count, size, peer }, prepare) {
  const etcd = await startEtcd({ parent: dirname(folder) })
  const [store, bare] = [new EtcdDatastore(etcd.endpoints), new Etcd3({ hosts: etcd.endpoints })]
  const client = peer
    ? { put: ({ path, value }) => bare.put(path).value(value), get: ({ path }) => bare.get(path).buffer() }
    : { put: ({ key, value }) => store.put(key, value), get: ({ key }) => store.get(key) }
  const pairs = Array.from({ length: count }, (_, n) => ({
    path: `/${n}`,
    key: new Key(`/${n}`),
    value: randomBytes(size),
  }))
  try {
    await client.put(pairs[0])
    return await timed(count, await prepare({ store, client, pairs }))
  } finally {
    bare.close()
    await etcd.stop()
  }
}

export const put = (work) =>
  measured(
    work,
    ({ client, pairs }) =>
      () =>
        inFlight(work.width, pairs, client.put),
  )

export const putMany = (work) =>
  measured(
    work,
    ({ store, pairs }) =>
      () =>
        tally(store.putMany(pairs)),
  )

export const get = (work) =>
  measured(work, async ({ store, client, pairs }) => {
    await tally(store.putMany(pairs))
    return () => inFlight(work.width, pairs, async (pair) => pair.value.equals(await client.get(pair)))
  })
