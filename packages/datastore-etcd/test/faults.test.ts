import { expect, it, onTestFinished } from 'vitest'
import { all, bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { describeWithEtcd, ownEtcd, relayTo, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { freePort } from '../../../testing/ports.js'
import { EtcdDatastore } from '../src/index.js'

function storeOn(endpoints, options) {
  const store = new EtcdDatastore(endpoints, options)
  onTestFinished(() => store.close())
  return store
}

describeWithEtcd('faults between a client and etcd', () => {
  const etcd = useEtcd()

  it('passes over a member that is down and one that is silent, for a write too', async () => {
    const silent = await relayTo(etcd.members[0])
    silent.passes = () => 'drop'
    const endpoints = [`http://127.0.0.1:${await freePort()}`, silent.url, ...etcd.endpoints]
    const store = storeOn(endpoints, { prefix: uniquePrefix(), timeout: 5000 })
    expect(await store.increment(key('/n'))).toBe(1)
  })

  it('says that nothing was written when no member can be reached, and why', async () => {
    const store = storeOn(`http://127.0.0.1:${await freePort()}`, { timeout: 500 })
    expect(await errorOf(store.open())).toMatchObject({ code: 'ERR_OPEN_FAILED' })
    expect(await errorOf(store.put(key('/a'), bytes('a')))).toMatchObject({
      code: 'ERR_PUT_FAILED',
      message: expect.stringMatching(/nothing was written.*ECONNREFUSED/),
    })
  })

  it.each(['cut', 'drop'])(
    'reports a write whose answer is lost by a %s as unknown, and sends it once',
    async (fault) => {
      const [relay, prefix] = [await relayTo(etcd.members[0]), uniquePrefix()]
      const store = storeOn([relay.url, ...etcd.endpoints], {
        prefix,
        timeout: fault === 'cut' ? 600_000 : 5000,
      })
      await store.open()
      const version = async () =>
        (await etcd.members[0].post('kv/range', { key: btoa(`${prefix}/a`) })).kvs?.[0].version
      relay.passes = (direction) => direction === 'in' || 'drop'
      const failure = errorOf(store.put(key('/a'), bytes('a')))
      // etcd may give up a write whose connection is cut before it has been applied.
      await expect.poll(version).toBe('1')
      if (fault === 'cut') relay.cutAll()
      expect(await failure).toMatchObject({ code: 'ERR_UNKNOWN_OUTCOME' })
      expect([await store.has(key('/a')), await version()]).toEqual([true, '1'])
    },
  )

  it.each(['cut', 'drop'])('asks another member for a read whose answer is lost by a %s', async (fault) => {
    const relay = await relayTo(etcd.members[0])
    const store = await fill(
      storeOn([relay.url, ...etcd.endpoints], { prefix: uniquePrefix(), timeout: 4000 }),
      '/a',
    )
    relay.passes = (direction) => direction === 'in' || fault
    expect(text(await store.get(key('/a')))).toBe('/a')
  })

  it('sends no write after it was aborted', async () => {
    const [relay, stop] = [await relayTo(etcd.members[0]), new AbortController()]
    const store = storeOn(relay.url, { prefix: uniquePrefix() })
    relay.passes = () => {
      stop.abort()
      relay.passes = () => true
      return 'cut'
    }
    expect(await errorOf(store.put(key('/a'), bytes('a'), stop))).toMatchObject({ code: 'ERR_ABORTED' })
    await store.close()
    expect(await keysOf(store)).toEqual([])
  })
})

describeWithEtcd('a cluster in trouble', () => {
  it('serves local reads on a member without a majority, and nothing else', async () => {
    const etcd = await ownEtcd({ size: 3 })
    const [lonely, ...others] = etcd.members
    const [strict, local] = [{}, { localReads: true }].map((options) =>
      storeOn(lonely.url, { timeout: 1500, ...options }),
    )
    const roaming = storeOn(etcd.endpoints, { timeout: 30_000 })
    await fill(roaming, '/old')
    const changes = await roaming.watch({})

    etcd.isolate(lonely)
    await expect.poll(async () => (await lonely.post('maintenance/status')).leader).toBe(undefined)
    await etcd.leader(others)
    await fill(roaming, '/new')
    expect(await keysOf(local)).toEqual(['/old'])
    expect(await errorOf(strict.has(key('/new')))).toMatchObject({
      message: expect.stringContaining('no leader'),
    })
    expect(await errorOf(local.put(key('/a'), bytes('a')))).toMatchObject({ code: 'ERR_PUT_FAILED' })
    expect(String((await changes.next()).value.key)).toBe('/new')
  })

  it('does not call a write failed that meets the end of the space', async () => {
    const etcd = await ownEtcd({ flags: ['--quota-backend-bytes=2000000'] })
    const store = storeOn(etcd.endpoints)
    const pairs = Array.from({ length: 200 }, (_, n) => ({
      key: key(`/${n}`),
      value: new Uint8Array(500_000),
    }))
    expect(await errorOf(all(store.putMany(pairs)))).toMatchObject({
      code: 'ERR_UNKNOWN_OUTCOME',
      message: expect.stringMatching(/space exceeded.*defragment/),
    })
    // Several writes are in flight, so the first of them need not be among those that were applied.
    expect((await keysOf(store)).length).toBeGreaterThan(0)
  })
})
