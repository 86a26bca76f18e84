import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { all, bytes, fill, key, text } from '../../../testing/data.js'
import { CachedDatastore, MemoryDatastore } from '../src/index.js'
import { MapStore } from './map-store.js'

const a = key('/a')

async function cached(options, inner = new MapStore()) {
  await fill(inner, '/a', '/b')
  return { inner, store: new CachedDatastore(inner, options) }
}

function fakeClocks() {
  vi.useFakeTimers({ toFake: ['Date', 'performance'] })
  onTestFinished(() => vi.useRealTimers())
}

describe('CachedDatastore', () => {
  it.each([0.5, 1000.5, Infinity])('takes %d as its bounds, and gives the latest value', async (bound) => {
    const { store } = await cached({ maxBytes: bound, maxAge: bound })
    for (const value of [Uint8Array.of(1), new Uint8Array(2000)]) {
      await store.put(a, value)
      expect(await store.get(a)).toEqual(value)
    }
  })

  it('asks once for a value or an absence, also for calls in flight, and never for what it wrote', async () => {
    const { inner, store } = await cached()
    await fill(store, '/written')
    for (const _ of [1, 2]) {
      await Promise.all([
        store.get(a),
        store.get(a),
        store.has(key('/absent')),
        store.has(key('/absent')),
        store.get(key('/written')),
      ])
      await Promise.all([store.getSize(a), all(store.getMany([a, key('/b')]))])
    }
    expect(inner.valueReads).toBe(3)
  })

  it('stays within its bytes, and forgets the least recently used first', async () => {
    const { inner, store } = await cached({ maxBytes: 3500 })
    const keys = ['/1', '/2', '/3', '/4'].map(key)
    for (const k of keys.slice(0, 3)) await store.put(k, new Uint8Array(1000))
    await store.get(keys[0])
    await store.put(keys[3], new Uint8Array(1000))
    await store.put(key('/too-large'), new Uint8Array(3000))
    for (const n of [3, 0]) await store.get(keys[n])
    expect(inner.valueReads).toBe(0)
    await store.get(keys[1])
    expect([(await store.get(key('/too-large'))).length, inner.valueReads]).toEqual([3000, 2])
  })

  it('counts absences towards its bound', async () => {
    const { inner, store } = await cached({ maxBytes: 3500 })
    for (const n of [...Array(100).keys(), 0]) await store.has(key(`/absent/${n}`))
    expect(inner.valueReads).toBe(101)
  })

  it("sees another writer's change after maxAge", async () => {
    fakeClocks()
    const { inner, store } = await cached({ maxAge: 1000 })
    await store.has(key('/new'))
    await fill(inner, '/new')
    expect(await store.has(key('/new'))).toBe(false)
    vi.advanceTimersByTime(1000)
    expect(await store.has(key('/new'))).toBe(true)
  })

  it('does not serve an entry past an expiry that was set behind its back', async () => {
    fakeClocks()
    const { inner, store } = await cached({}, new MemoryDatastore())
    await inner.setTtl(a, 1000)
    for (const _ of [1, 2]) await store.get(a)
    vi.advanceTimersByTime(1000)
    expect(await store.has(a)).toBe(false)
  })

  it('does not remember a slow read that a write overtook', async () => {
    const { inner, store } = await cached()
    const get = inner._get.bind(inner)
    vi.spyOn(inner, '_get').mockImplementationOnce((k) => get(k).then((value) => sleep(30, value)))
    const slow = store.get(a)
    await sleep(1)
    await store.put(a, bytes('new'))
    expect([text(await store.get(a)), text(await slow), text(await store.get(a))]).toEqual([
      'new',
      '/a',
      'new',
    ])
  })

  it('remembers no failure, and forgets a key whose write failed', async () => {
    const { inner, store } = await cached()
    inner.broken = true
    await expect(store.has(a)).rejects.toMatchObject({ code: 'ERR_GET_FAILED' })
    inner.broken = false
    await store.get(a)
    const put = inner._put.bind(inner)
    inner._put = (...args) => put(...args).then(() => Promise.reject(new Error('the reply was lost')))
    await expect(store.put(a, bytes('new'))).rejects.toThrow(/reply was lost/)
    expect(text(await store.get(a))).toBe('new')
  })

  it('sees an aborted write that takes effect later', async () => {
    const { inner, store } = await cached()
    const put = inner._put.bind(inner)
    inner._put = (...args) => sleep(30).then(() => put(...args))
    await expect(store.put(a, bytes('late'), { signal: AbortSignal.timeout(1) })).rejects.toMatchObject({
      name: 'AbortError',
    })
    await sleep(1)
    await store.get(a)
    await inner.close()
    expect(text(await store.get(a))).toBe('late')
  })

  it('gives up a stalled read when all its callers have, and not before', async () => {
    const { inner, store } = await cached()
    const stall = (_, { signal }) => new Promise((_, reject) => signal.addEventListener('abort', reject))
    const get = vi.spyOn(inner, '_get').mockImplementationOnce(stall)
    const callers = [new AbortController(), new AbortController()]
    const reads = Promise.allSettled(callers.map((caller) => store.get(a, caller)))
    await sleep(1)
    const gaveUp = callers.map((caller) => {
      caller.abort()
      return get.mock.calls[0][1].signal.aborted
    })
    await reads
    expect([gaveUp, text(await store.get(a))]).toEqual([[false, true], '/a'])
    await store.close()
  })

  it('asks for no expiry key by key in getMany', async () => {
    const { inner, store } = await cached({}, new MemoryDatastore())
    const ask = vi.spyOn(inner, 'getExpiration')
    for (const _ of [1, 2]) expect(await all(store.getMany([a, key('/b')]))).toHaveLength(2)
    expect(ask).not.toHaveBeenCalled()
  })

  it('lets a transaction succeed after a conflict with a stale read', async () => {
    const { inner, store } = await cached({}, new MemoryDatastore())
    await store.get(a)
    await inner.put(a, bytes('theirs'))
    const copy = async () => {
      const transaction = store.transaction()
      transaction.put(key('/copy'), await transaction.get(a))
      await transaction.commit()
    }
    await expect(copy()).rejects.toMatchObject({ code: 'ERR_CONFLICT' })
    await copy()
    expect(text(await store.get(key('/copy')))).toBe('theirs')
  })
})
