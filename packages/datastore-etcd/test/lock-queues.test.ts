import { expect, it, onTestFinished, vi } from 'vitest'
import { errorOf, fill } from '../../../testing/data.js'
import { describeWithEtcd, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { EtcdDatastore } from '../src/index.js'
import { EtcdClient } from '../src/wire/client.js'

const SHARED = { shared: true, ttl: 600_000, autoRenew: false }
const base64 = (text) => Buffer.from(text).toString('base64')

describeWithEtcd('the queue of a lock', () => {
  const etcd = useEtcd()

  function storeAt(prefix) {
    const store = new EtcdDatastore(etcd.endpoints, { prefix })
    onTestFinished(() => store.close())
    return store
  }

  /** Adds entries as another program would, whose names are in no order. Resolves to their tokens. */
  async function plant(prefix, name, modes) {
    const tokens = []
    for (const mode of modes) {
      const key = base64(`${prefix}#locks/${name}/${mode.length}${(tokens.length * 7919) % 1009}`)
      const { header } = await etcd.members[0].post('kv/put', { key, value: base64(mode) })
      tokens.push(Number(header.revision))
    }
    return tokens
  }

  /** How many keys etcd sends for a call, and how many requests are about a range of keys. */
  async function costOf(call) {
    const ask = vi.spyOn(EtcdClient.prototype, 'ask')
    onTestFinished(() => ask.mockRestore())
    await call()
    const answers = ask.mock.settledResults.map(({ value }) => value)
    const ranges = answers.flatMap((answer) => answer.results?.map(({ range }) => range) ?? answer)
    const walks = ask.mock.calls.filter(([, request]) => JSON.stringify(request).includes('"end"')).length
    ask.mockRestore()
    return { keys: ranges.flatMap((range) => range?.entries ?? []).length, walks }
  }

  async function costsBeside(holders) {
    const prefix = uniquePrefix()
    const store = storeAt(prefix)
    await Promise.all(Array.from({ length: holders }, () => store.locks.acquire('a', SHARED)))
    const costs = {}
    let lock = null
    costs.acquire = await costOf(async () => {
      lock = await store.locks.acquire('a', SHARED)
    })
    const stranger = storeAt(prefix)
    const calls = {
      renew: () => store.locks.renew(lock),
      isHeld: async () => expect(await store.locks.isHeld(lock)).toBe(true),
      fencedWrite: () => fill(store.fencedBy(lock), '/a'),
      firstCallElsewhere: () => stranger.locks.renew(lock),
      nextCallElsewhere: () => stranger.locks.renew(lock),
      release: () => store.locks.release(lock),
      stale: async () => expect(await stranger.locks.isHeld(lock)).toBe(false),
      locked: async () => expect(await store.locks.forRepo('a').locked()).toBe(true),
      exclusive: () => expect(store.locks.acquire('a')).rejects.toThrow(/is held/),
    }
    for (const [name, call] of Object.entries(calls)) costs[name] = await costOf(call)
    await plant(prefix, 'a', ['exclusive'])
    costs.behindWriter = await costOf(() =>
      expect(store.locks.acquire('a', SHARED)).rejects.toThrow(/is held/),
    )
    return costs
  }

  it('is read no more beside 500 shared holders than beside 20, and not walked for a known holder', async () => {
    const costs = await costsBeside(500)
    expect(costs).toEqual(await costsBeside(20))
    expect(costs.acquire).toEqual({ keys: 2, walks: 1 })
    for (const call of ['renew', 'isHeld', 'fencedWrite', 'nextCallElsewhere', 'release'])
      expect(costs[call], call).toEqual({ keys: 1, walks: 0 })
  })

  it('is walked once more for all the shared acquires that come during a walk', async () => {
    const prefix = uniquePrefix()
    const { locks } = storeAt(prefix)
    const { ask } = EtcdClient.prototype
    let [joined, walks] = [0, 0]
    const spy = vi.spyOn(EtcdClient.prototype, 'ask').mockImplementation(async function (...args) {
      const answer = await ask.apply(this, args)
      if (args[1].success?.[0]?.put) joined++
      if (args[1].compare?.[0].end && ++walks === 1) await vi.waitUntil(() => joined === 100, 30_000)
      return answer
    })
    onTestFinished(() => spy.mockRestore())
    const first = locks.acquire('a', SHARED)
    await expect.poll(() => walks).toBe(1)
    // The walk in flight has not seen this writer, so it cannot answer for those who come after.
    await plant(prefix, 'a', ['exclusive'])
    const later = await Promise.all(Array.from({ length: 99 }, () => errorOf(locks.acquire('a', SHARED))))
    await first
    expect([new Set(later.map(({ code }) => code)), walks]).toEqual([new Set(['ERR_LOCK_EXISTS']), 2])
  })

  it('is held by its first entry, or by all the shared ones at its front', async () => {
    const prefix = uniquePrefix()
    const { locks } = storeAt(prefix)
    const modes = ['shared', 'exclusive', 'unknown mode']
    const triples = modes.flatMap((a) => modes.flatMap((b) => modes.map((c) => [a, b, c])))
    const crowd = Array(20).fill('shared')
    const long = modes.map((mode) => [...crowd, mode, ...crowd])
    long.push(['shared', 'shared', ...Array(20).fill('exclusive')], ['shared', 'shared', 'x', 'shared', 'y'])
    for (const [n, queue] of [...triples, ...long].entries()) {
      const name = `lock${n}`
      const tokens = await plant(prefix, name, queue)
      const isSharedUpTo = (at) => queue.slice(0, at + 1).every((mode) => mode === 'shared')
      const held = await Promise.all(tokens.map((token) => locks.isHeld({ name, token })))
      expect(held, String(queue)).toEqual(queue.map((_, at) => at === 0 || isSharedUpTo(at)))
      const outcome = await locks.acquire(name, SHARED).catch((error) => error)
      expect(outcome.code, String(queue)).toBe(isSharedUpTo(queue.length) ? undefined : 'ERR_LOCK_EXISTS')
    }
  })

  it('keeps a reader waiting until the last of many writers before it has left', async () => {
    const prefix = uniquePrefix()
    const { locks } = storeAt(prefix)
    const tokens = await plant(prefix, 'a', Array(40).fill('exclusive'))
    const waiting = locks.acquire('a', { ...SHARED, wait: 30_000 })
    const range = { key: base64(`${prefix}#`), range_end: base64(`${prefix}$`) }
    const entries = async () => (await etcd.members[0].post('kv/range', range)).kvs
    await expect.poll(entries).toHaveLength(41)
    const all = await entries()
    const token = Math.max(...all.map((entry) => Number(entry.create_revision)))
    for (const writer of tokens.reverse()) {
      expect(await Promise.race([waiting, locks.isHeld({ name: 'a', token })])).toBe(false)
      const { key } = all.find((entry) => Number(entry.create_revision) === writer)
      await etcd.members[0].post('kv/deleterange', { key })
    }
    expect((await waiting).token).toBe(token)
  })

  it("takes no other number for a holder's token, nor that token for another lock's", async () => {
    const store = storeAt(uniquePrefix())
    const { token } = await store.locks.acquire('a', SHARED)
    await store.locks.acquire('b', SHARED)
    for (const claim of [
      ...[-1, 0, 1, token + 1].map((token) => ({ name: 'a', token })),
      { name: 'b', token },
    ]) {
      expect(await store.locks.isHeld(claim)).toBe(false)
      expect(await errorOf(fill(store.fencedBy(claim), '/a'))).toMatchObject({ code: 'ERR_STALE_TOKEN' })
    }
  })
})
