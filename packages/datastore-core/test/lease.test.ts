import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest'
import { bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { LeaseLock, MemoryDatastore } from '../src/index.js'
import { MapStore, OpenableStore } from './map-store.js'

const TTL = 1000
const KEY = key('/locks/repo')
const pass = (ms) => vi.advanceTimersByTimeAsync(ms)

beforeEach(() => vi.useFakeTimers())
afterEach(() => vi.useRealTimers())

/** A holder whose connection to the shared store can be tampered with. */
async function holding(shared = new MemoryDatastore()) {
  const link = { swap: (...args) => shared.compareAndSwap(...args) }
  const store = Object.assign(new MemoryDatastore(), {
    get: (k) => shared.get(k),
    compareAndSwap: (...args) => link.swap(...args),
  })
  const held = await new LeaseLock(store, { ttl: TTL, holder: 'the first' }).lock('r')
  return { shared, link, held, rival: new LeaseLock(shared, { ttl: TTL }) }
}

describe('LeaseLock', () => {
  it('keeps others out for as long as it is renewed, and is free at once after close', async () => {
    const { shared, held, rival } = await holding()
    await pass(20 * TTL)
    await expect(rival.lock('r')).rejects.toMatchObject({
      code: 'ERR_LOCK_EXISTS',
      message: expect.stringMatching(/^Repo r is locked by the first/),
    })
    expect([held.isHeld(), await rival.locked()]).toEqual([true, true])
    await Promise.all([held.close(), held.close()])
    expect([await keysOf(shared), await rival.locked(), vi.getTimerCount()]).toEqual([[], false, 0])
    await rival.lock()
  })

  it.each([
    ['fails', () => Promise.reject(new Error('unreachable'))],
    ['never answers', () => new Promise(() => {})],
  ])('stops a holder whose renewal %s before exactly one rival takes over', async (_, swap) => {
    const { link, held, rival } = await holding()
    link.swap = swap
    await pass(0.8 * TTL)
    expect([held.signal.aborted, held.isHeld(), await rival.locked()]).toEqual([true, false, true])
    await pass(0.2 * TTL)
    const takers = Promise.allSettled([rival.lock(), rival.lock(), rival.lock()])
    await pass(TTL)
    expect((await takers).map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected', 'rejected'])
  })

  it('is not taken from a live holder by a rival whose clock runs ahead', async () => {
    const { shared, held, rival } = await holding()
    const looksExpired = { ...JSON.parse(text(await shared.get(KEY))), expires: 1 }
    await shared.put(KEY, bytes(JSON.stringify(looksExpired)))
    const refusal = errorOf(rival.lock())
    await pass(TTL)
    expect([(await refusal).code, held.isHeld()]).toEqual(['ERR_LOCK_EXISTS', true])
  })

  it('honours and writes the released record, so that two versions keep each other out', async () => {
    const shared = new MemoryDatastore()
    const record = {
      id: 'any',
      holder: 'an earlier version',
      ttl: TTL,
      expires: Date.now() + TTL,
      renewals: 1,
    }
    await shared.put(KEY, bytes(JSON.stringify(record)))
    await expect(holding(shared)).rejects.toThrow(/locked by an earlier version/)
    await shared.delete(KEY)
    await holding(shared)
    expect(JSON.parse(text(await shared.get(KEY)))).toEqual({
      ...record,
      id: expect.any(String),
      holder: 'the first',
    })
  })

  it('survives a renewal whose reply was lost', async () => {
    const { shared, link, held } = await holding()
    const { swap } = link
    link.swap = async (...args) => {
      link.swap = swap
      await swap(...args)
      throw new Error('timed out')
    }
    await pass(5 * TTL)
    expect(held.isHeld()).toBe(true)
    await held.close()
    expect(await keysOf(shared)).toEqual([])
  })

  it("knows after a pause, before any timer has run, and leaves the next holder's lease alone", async () => {
    const { shared, held, rival } = await holding()
    vi.setSystemTime(Date.now() + 60_000)
    expect([held.isHeld(), held.signal.aborted]).toEqual([false, true])
    await shared.delete(KEY)
    await rival.lock()
    await held.close()
    expect(await rival.locked()).toBe(true)
  })

  it('notices that its lease was removed', async () => {
    const { shared, held } = await holding()
    await shared.delete(KEY)
    await pass(TTL / 4)
    expect(held.signal.reason.message).toMatch(/removed or taken/)
  })

  it('leaves a lost lease to run out, and does not wait for a renewal that hangs', async () => {
    const { link, held, rival } = await holding()
    link.swap = () => new Promise(() => {})
    await pass(0.8 * TTL)
    await held.close()
    expect(await rival.locked()).toBe(true)
  })

  it('closes its store only if it had to open it, and is not held after close', async () => {
    const memory = new MemoryDatastore()
    const store = Object.assign(new OpenableStore({ abilities: { compareAndSwap: true } }), {
      _get: (k) => memory._get(k),
      _writeIf: (conditions, writes) => memory._writeIf(conditions, writes),
    })
    const held = await new LeaseLock(store).lock()
    await held.close()
    expect([store.calls, held.isHeld()]).toEqual([['open', 'close'], false])
    await store.open()
    await new LeaseLock(store).locked()
    await (await new LeaseLock(store).lock()).close()
    expect(store.calls).toEqual(['open', 'close', 'open'])
  })

  it('refuses a store without compareAndSwap, and never overwrites what is not a lease', async () => {
    expect(() => new LeaseLock(new MapStore())).toThrow(/needs a store with the ability compareAndSwap/)
    await expect(new LeaseLock(await fill(new MemoryDatastore(), `${KEY}`)).lock()).rejects.toThrow(
      /something other than a lease/,
    )
  })
})
