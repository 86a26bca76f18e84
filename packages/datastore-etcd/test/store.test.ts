import { PartitionedDatastore } from '@stowage/datastore-core'
import { byKeyDescending } from '@stowage/interface-datastore'
import { describe, expect, it, onTestFinished } from 'vitest'
import { all, bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { describeWithEtcd, relayTo, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { runScript } from '../../../testing/processes.js'
import { EtcdDatastore } from '../src/index.js'

const numbered = (count, size = 1) =>
  Array.from({ length: count }, (_, n) => ({
    key: key(`/${String(n).padStart(5, '0')}`),
    value: new Uint8Array(size).fill(n),
  }))

it.each([
  [[undefined], /URLs of one or more members/],
  [[[]], /URLs of one or more members/],
  [['127.0.0.1:2379'], /URL such as/],
  [['http://127.0.0.1:2379/v3'], /URL such as/],
  [['http://me:SECRET@127.0.0.1:2379'], /^(?!.*SECRET).*username and password/],
  [['http://127.0.0.1:1', { tls: {} }], /begin with https/],
  [['https://127.0.0.1:1', { tls: { ca: './ca.pem' } }], /not its path/],
  [['http://127.0.0.1:1', { username: 'me' }], /both username and password/],
  [['http://127.0.0.1:1', { timeout: 0 }], /timeout/],
  [['http://127.0.0.1:1', { localRead: true }], /localReads/],
])('refuses %j', (args, message) => {
  expect(() => new EtcdDatastore(...args)).toThrow(message)
})

describeWithEtcd('EtcdDatastore', () => {
  const etcd = useEtcd()

  function stores(count, endpoints = etcd.endpoints) {
    const prefix = uniquePrefix()
    const made = Array.from({ length: count }, () => new EtcdDatastore(endpoints, { prefix }))
    onTestFinished(() => Promise.all(made.map((store) => store.close())))
    return Object.assign(made, { prefix })
  }
  const revision = async () => Number((await etcd.members[0].post('maintenance/status')).header.revision)
  const compact = async () => etcd.ctl('compact', '--physical', String(await revision()))

  it('shares its keys with etcdctl, after the prefix and no further', async () => {
    const made = stores(1)
    await fill(made[0], '/a/é')
    expect(await etcd.ctl('get', `${made.prefix}/a/é`, '--print-value-only')).toBe('/a/é\n')
    for (const name of ['/theirs', '/slash/', 'x/other']) await etcd.ctl('put', made.prefix + name, 'v')
    await made[0].locks.acquire('a').then((lock) => onTestFinished(lock.release))
    expect(await keysOf(made[0])).toEqual(['/a/é', '/theirs'])
  })

  it('keeps no process alive, with a lock held and without close', async () => {
    const source = `import { EtcdDatastore } from '@stowage/datastore-etcd'
      console.log((await new EtcdDatastore(process.argv[1]).locks.acquire('alive')).name)`
    expect(await runScript(source, etcd.endpoints[0])).toEqual({ stdout: 'alive\n', stderr: '' })
  })

  describe('a query', () => {
    it.each([[[]], [[byKeyDescending]]])(
      'reads all pages at one revision, in the orders %o',
      async (orders) => {
        const [store] = stores(1)
        const pairs = numbered(1500)
        await all(store.putMany(pairs))
        const seen = []
        for await (const pair of store.query({ orders })) {
          if (seen.push(pair) > 1) continue
          await all(store.deleteMany(pairs.map(({ key }) => key)))
          await fill(store, '/00700x')
        }
        expect(seen).toEqual(orders.length > 0 ? pairs.toReversed() : pairs)
      },
    )

    it('says when its revision has been compacted', async () => {
      const [store] = stores(1)
      await all(store.putMany(numbered(500)))
      const loop = store.query({})
      await loop.next()
      await fill(store, '/later')
      await compact()
      expect(await errorOf(all(loop))).toMatchObject({ name: 'CompactedError' })
    })
  })

  describe('limits', () => {
    const commit = (target, pairs) => {
      for (const { key, value } of pairs) target.put(key, value)
      return target.commit()
    }

    it('writes a batch of 4,096 in one revision, and refuses one more', async () => {
      const made = stores(1)
      const [store] = made
      expect(await errorOf(commit(store.batch(), numbered(4097)))).toMatchObject({
        code: 'ERR_LIMIT_EXCEEDED',
      })
      expect(await keysOf(store)).toEqual([])
      await commit(store.batch(), numbered(4096))
      const range = { key: btoa(`${made.prefix}/`), range_end: btoa(`${made.prefix}0`) }
      const { kvs } = await etcd.members[0].post('kv/range', range)
      expect([new Set(kvs.map((entry) => entry.mod_revision)).size, kvs.length]).toEqual([1, 4096])
    })

    it.each([
      [128, 128, true],
      [129, 1, false],
      [64, 4096, true],
      [65, 129, false],
    ])('a transaction of %i reads and %i writes commits: %s', async (reads, writes, commits) => {
      const [store] = stores(1)
      const transaction = store.transaction()
      await Promise.all(numbered(reads).map(({ key }) => transaction.has(key)))
      const [outcome] = await Promise.allSettled([commit(transaction, numbered(writes))])
      expect(outcome.reason?.code).toBe(commits ? undefined : 'ERR_LIMIT_EXCEEDED')
      expect(await keysOf(store)).toHaveLength(commits ? writes : 0)
    })

    it.each([1_600_000, 5_000_000])('refuses %i bytes in a value or in a batch', async (size) => {
      const [store] = stores(1)
      const refusal = { code: 'ERR_LIMIT_EXCEEDED', message: expect.stringContaining('max-request-bytes') }
      expect(await errorOf(store.put(key('/a'), new Uint8Array(size)))).toMatchObject(refusal)
      expect(await errorOf(commit(store.batch(), numbered(10, size / 10)))).toMatchObject(refusal)
      expect(await keysOf(store)).toEqual([])
    })

    it('streams and swaps values of which one fills a request', async () => {
      const [store] = stores(1)
      const pairs = numbered(6, 1_400_000)
      await all(store.putMany(pairs))
      const [first, second] = pairs
      expect(await store.compareAndSwap(first.key, second.value, second.value)).toBe(false)
      expect(await store.compareAndSwap(first.key, first.value, second.value)).toBe(true)
      expect((await all(store.query({}))).map(({ value }) => [value.length, value.at(-1)])).toEqual(
        [1, 1, 2, 3, 4, 5].map((n) => [1_400_000, n]),
      )
    })
  })

  describe('counters and append', () => {
    it('gives out each number up to the bound once, among several clients', async () => {
      const calls = stores(4).flatMap((store) =>
        Array.from({ length: 15 }, () => store.increment(key('/n'), 1, { max: 50 })),
      )
      const outcomes = await Promise.allSettled(calls)
      const counted = outcomes.flatMap(({ value }) => value ?? []).sort((a, b) => a - b)
      expect(counted).toEqual(Array.from({ length: 50 }, (_, n) => n + 1))
      expect(outcomes.flatMap(({ reason }) => reason?.code ?? [])).toEqual(
        Array(10).fill('ERR_LIMIT_EXCEEDED'),
      )
    })

    it('counts down to a bound, and leaves alone what is no number', async () => {
      const [store] = stores(1)
      await store.put(key('/n'), bytes('3'))
      expect(await store.increment(key('/n'), -5)).toBe(-2)
      expect(await errorOf(store.increment(key('/n'), -1, { min: -2 }))).toMatchObject({
        code: 'ERR_LIMIT_EXCEEDED',
      })
      expect(await errorOf(store.increment(key('/n'), 0.5))).toMatchObject({ code: 'ERR_INVALID_PARAMETERS' })
      for (const value of ['', '1.5', '0x10', '9007199254740993']) {
        await store.put(key('/n'), bytes(value))
        expect(await errorOf(store.increment(key('/n')))).toMatchObject({ code: 'ERR_INVALID_VALUE' })
        expect(text(await store.get(key('/n')))).toBe(value)
      }
    })

    it("appends each piece once and in its client's order, and keeps an expiry", async () => {
      const [one, other] = stores(2)
      await one.putWithTtl(key('/log'), bytes(''), 3_600_000)
      const appending = (store, pieces) => [...pieces].map((piece) => store.append(key('/log'), bytes(piece)))
      const lengths = await Promise.all([...appending(one, 'abcdef'), ...appending(other, '123456')])
      const log = text(await one.get(key('/log')))
      expect([log.replace(/\d/g, ''), log.replace(/\D/g, ''), new Set(lengths).size]).toEqual([
        'abcdef',
        '123456',
        12,
      ])
      expect(await one.getExpiration(key('/log'))).toBeInstanceOf(Date)
    })
  })

  it('lets keys that expire together share a lease, and takes another if that has gone', async () => {
    const [store] = stores(1)
    const leases = async () => ((await etcd.members[0].post('lease/leases')).leases ?? []).map(({ ID }) => ID)
    const before = await leases()
    await Promise.all(numbered(50).map(({ key, value }) => store.putWithTtl(key, value, 7_200_000)))
    const added = (await leases()).filter((id) => !before.includes(id))
    expect(added).toHaveLength(1)
    await etcd.members[0].post('lease/revoke', { ID: added[0] })
    await store.putWithTtl(key('/a'), bytes('a'), 7_200_000)
    expect(await keysOf(store)).toEqual(['/a'])
  })

  it('keeps the expiry of keys that move to a new partition', async () => {
    const [[a], [b]] = [stores(1), stores(1)]
    await using store = new PartitionedDatastore({ a })
    await store.open()
    for (const { key, value } of numbered(20)) await store.putWithTtl(key, value, 3_600_000)
    await store.add('b', b)
    const moved = await all(b.queryKeys({ prefix: '/0' }))
    expect(moved).not.toEqual([])
    for (const key of moved) expect(await b.getExpiration(key)).toBeInstanceOf(Date)
  })

  describe('a watch that loses its connection', () => {
    async function interrupted(meanwhile) {
      const relay = await relayTo(etcd.members[0])
      const made = stores(1)
      await using watcher = new EtcdDatastore(relay.url, { prefix: made.prefix })
      const changes = (await watcher.watch({}))[Symbol.asyncIterator]()
      await fill(made[0], '/before')
      const seen = [(await changes.next()).value]
      relay.passes = () => 'cut'
      relay.cutAll()
      await meanwhile(made[0])
      relay.passes = () => true
      while (String(seen.at(-1).key) !== '/last') seen.push((await changes.next()).value)
      return seen.map(({ type, key }) => `${type} ${key}`)
    }

    it('goes on where it was, with no change missed or repeated', async () => {
      const seen = await interrupted(async (store) => {
        await fill(store, '/a', '/b')
        await store.delete(key('/before'))
        await fill(store, '/last')
      })
      expect(seen).toEqual(['put /before', 'put /a', 'put /b', 'delete /before', 'put /last'])
    })

    it('ends with an error when it has missed more than one answer can bring', async () => {
      const value = new Uint8Array(1_400_000)
      const watching = interrupted(async (store) => {
        for (let n = 0; n < 155; n++) await store.put(key('/large'), value)
      })
      expect((await errorOf(watching)).message).toMatch(/too far behind/)
    })

    it('says so when a change has been compacted meanwhile, if only a delete', async () => {
      const watching = interrupted(async (store) => {
        await store.delete(key('/before'))
        await compact()
        await fill(store, '/last')
      })
      expect(await errorOf(watching)).toMatchObject({ name: 'CompactedError' })
    })
  })
})
