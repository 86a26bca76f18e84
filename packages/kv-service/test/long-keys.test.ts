import { PartitionedDatastore } from '@stowage/datastore-core'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key } from '@stowage/interface-datastore'
import { describe, expect, it, vi } from 'vitest'
import { describeWithEtcd, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { listed, served } from './service.js'

const KEYS = '/v1/storage/keys'
const COMMAS = `/${','.repeat(6000)}`
/** In key order. */
const NAMES = [
  '/',
  COMMAS,
  `${COMMAS}/a`,
  `${COMMAS}/b`,
  `/${'/'.repeat(5000)}a`,
  '/a',
  `/${'b'.repeat(200_000)}`,
  `/~long~${'0'.repeat(64)}~L2E`,
  `/${'\xff'.repeat(9000)}`,
]
const level = () => new LevelDatastore(tempFolder(), { sync: false })

/** A server whose keys were written past it. The value of each is its place in `NAMES`. */
async function filled(store) {
  const http = await served({ store })
  for (const [at, name] of NAMES.entries())
    await store.put(new Key(Buffer.from(name, 'latin1')), Buffer.from(String(at)))
  return http
}

const restarted = (http, store) => http.close().then(() => served({ store }))
const placesOf = (items) => items.map(({ value }) => Number(atob(value)))

function reachesEveryKey(make) {
  it('pages past keys of any length, and reads, writes and deletes them by their URLs after a restart', async () => {
    const store = make()
    const first = await filled(store)
    const items = await listed(first, `${KEYS}?limit=1&values`)
    expect(placesOf(items)).toEqual([...NAMES.keys()])
    const http = await restarted(first, store)
    for (const [at, { url }] of items.entries()) {
      expect(await (await fetch(http.url + url)).text()).toBe(String(at))
      await http(`PUT ${url}`, String(at + 100))
    }
    expect(placesOf(await listed(http, `${KEYS}?values`))).toEqual(NAMES.map((_, at) => at + 100))
    for (const { url } of items) await http(`DELETE ${url}`)
    expect(await listed(http, KEYS)).toEqual([])
  })
}

describe.each([
  ['LevelDB', level],
  ['a history', () => new HistoryDatastore(level())],
  ['partitions', () => new PartitionedDatastore({ a: level(), b: level() })],
])('a service on %s', (_, make) => reachesEveryKey(make))

describeWithEtcd('a service on etcd', () => {
  const etcd = useEtcd()
  reachesEveryKey(() => new EtcdDatastore(etcd.endpoints, { prefix: uniquePrefix() }))
})

it('goes on from the cursor of another server, and leaves out no key if that of the cursor has gone', async () => {
  const store = level()
  let http = await filled(store)
  const { items, next } = (await http(`GET ${KEYS}?limit=3&values`)).json
  http = await restarted(http, store)
  expect(placesOf(await listed(http, next))).toEqual([3, 4, 5, 6, 7, 8])
  await http(`DELETE ${items[2].url}`)
  expect(placesOf(await listed(http, next))).toEqual([3, 4, 5, 6, 7, 8])
  http = await restarted(http, store)
  expect(placesOf(await listed(http, next))).toEqual([1, 3, 4, 5, 6, 7, 8])
  const statuses = []
  for (const method of ['GET', 'PUT', 'DELETE'])
    statuses.push((await http(`${method} ${items[2].url}`)).status)
  expect(statuses).toEqual([204, 404, 404])
})

it('makes one query for each page of long keys, and none to read them', async () => {
  const store = level()
  const http = await filled(store)
  const query = vi.spyOn(store, 'query')
  for (const { url } of await listed(http, `${KEYS}?limit=1`)) await http(`GET ${url}`)
  expect(query).toHaveBeenCalledTimes(NAMES.length)
})

it('gives the history and the branches of a long key', async () => {
  const http = await filled(new HistoryDatastore(level()))
  const { url } = (await listed(http, KEYS))[1]
  await http(`PUT ${url}`, '100')
  await http(`PUT ${url}?branch=draft`, '200')
  expect(placesOf(await listed(http, `${url.replace('/key/', '/history/')}?limit=1`))).toEqual([100, 1])
  expect(await listed(http, `${url.replace('/key/', '/branches/')}?limit=1`)).toHaveLength(2)
})

it('gives no next page that it would refuse, however long the prefix is', async () => {
  const http = await filled(level())
  const listing = (escapes) => `${KEYS}?limit=1&values&prefix=${'%2C'.repeat(escapes)}`
  expect(placesOf(await listed(http, listing(5400)))).toEqual([1, 2, 3])
  expect(await http(`GET ${listing(6000)}`)).toMatchObject({
    status: 414,
    json: { code: 'ERR_LIMIT_EXCEEDED' },
  })
})
