import { setTimeout as sleep } from 'node:timers/promises'
import { byKey, Key, supports } from '@stowage/interface-datastore'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { all, bytes, errorOf, fill, key, keysOf, systemError, text } from '../../../testing/data.js'
import { MemoryDatastore } from '../src/index.js'
import { MapStore, OpenableStore } from './map-store.js'

const paths = (count) => Array.from({ length: count }, (_, n) => `/${String(n).padStart(5, '0')}`)

describe('state', () => {
  it('needs no open without a resource, even after close', async () => {
    const store = await fill(new MemoryDatastore(), '/a')
    await store.close()
    expect(await store.has(key('/a'))).toBe(true)
  })

  it('refuses calls outside open and close when there is a resource', async () => {
    const store = new OpenableStore()
    await expect(store.has(key('/a'))).rejects.toMatchObject({ code: 'ERR_NOT_OPEN' })
    await Promise.all([store.open(), store.open(), store.close(), store.close()])
    await expect(keysOf(store)).rejects.toMatchObject({ code: 'ERR_NOT_OPEN' })
    expect(store.calls).toEqual(['open', 'close'])
  })

  it('can open after a failed open', async () => {
    const store = Object.assign(new OpenableStore(), { broken: true })
    await expect(store.open()).rejects.toMatchObject({
      code: 'ERR_OPEN_FAILED',
      cause: { message: 'the storage is broken' },
    })
    store.broken = false
    await store.open()
    expect(await keysOf(store)).toEqual([])
  })

  it("frees a paused loop's cursor before closing, and tells the loop", async () => {
    const store = new OpenableStore()
    await store.open()
    await fill(store, '/a', '/b')
    const loop = store.queryKeys()
    await loop.next()
    let cursorsAtClose = -1
    store._close = () => {
      cursorsAtClose = store.cursors
    }
    await store.close()
    expect(cursorsAtClose).toBe(0)
    await expect(loop.next()).rejects.toMatchObject({ code: 'ERR_NOT_OPEN' })
  })

  it('closes although a source has stalled', async () => {
    const store = new MapStore()
    const stalled = { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) }
    const failure = errorOf(all(store.putMany(stalled)))
    await store.close()
    expect(await failure).toMatchObject({ code: 'ERR_NOT_OPEN' })
  })

  it('refuses the methods of an undeclared ability', async () => {
    const store = new MapStore()
    expect(supports(store, 'diskUsage')).toBe(false)
    await expect(store.diskUsage()).rejects.toMatchObject({ code: 'ERR_NOT_SUPPORTED' })
    await expect(store.watch({})).rejects.toMatchObject({ code: 'ERR_NOT_SUPPORTED' })
  })
})

describe('aborts', () => {
  it('rejects at once, while the write keeps its own bytes and close waits for it', async () => {
    const store = new MapStore()
    let finish = () => {}
    store.step = () => new Promise((resolve) => (finish = resolve))
    const controller = new AbortController()
    const buffer = bytes('kept')
    const put = errorOf(store.put(key('/a'), buffer, controller))
    controller.abort('the reason')
    expect(await put).toMatchObject({ name: 'AbortError', cause: 'the reason' })
    buffer.fill(0)
    const closing = store.close()
    expect(await Promise.race([closing, sleep(20, 'waiting')])).toBe('waiting')
    finish()
    await closing
    expect([...store.entries.values()].map(text)).toEqual(['kept'])
  })

  it('skips a write that was aborted while it waited for its turn', async () => {
    const store = new MapStore()
    const controller = new AbortController()
    const puts = [store.put(key('/a'), bytes('first')), store.put(key('/a'), bytes('second'), controller)]
    controller.abort()
    await Promise.allSettled(puts)
    await store.close()
    expect(text(await store.get(key('/a')))).toBe('first')
  })

  it('adds one listener to a signal that many calls share', async () => {
    const { signal } = new AbortController()
    const listen = vi.spyOn(signal, 'addEventListener')
    const store = new MapStore()
    await Promise.all(paths(100).map((path) => store.put(key(path), bytes('x'), { signal })))
    expect(listen).toHaveBeenCalledTimes(1)
  })
})

describe('errors', () => {
  it('name the key, the store, the cause and the way out', async () => {
    const cause = systemError('ENOSPC')
    const store = Object.assign(new MapStore({ label: 'my store' }), { step: () => Promise.reject(cause) })
    expect(await errorOf(store.put(key('/a'), bytes('x')))).toMatchObject({
      name: 'PutFailedError',
      message: 'Cannot put "/a" in my store: ENOSPC: injected. Free some disk space, then try again.',
      cause,
    })
  })

  it('show control characters and raw bytes as escapes', async () => {
    const { message } = await errorOf(new MapStore().get(new Key(Uint8Array.of(0x1b, 0x5b, 0xff))))
    expect(message).toBe('There is no key "/\\x1b[\\xff" in MapStore.')
  })

  it.each([
    [{ prefx: '/a' }],
    [{ range: { from: key('/a') } }],
    [key('/a')],
    ['/a'],
    [{ prefix: key('/a') }],
    [null],
  ])('refuse the query %j rather than select everything', async (query) => {
    await expect(all(new MemoryDatastore().queryKeys(query))).rejects.toMatchObject({
      code: 'ERR_INVALID_PARAMETERS',
    })
  })
})

describe('batches and streams', () => {
  it('keeps the writes of a failed batch for another commit', async () => {
    const store = Object.assign(new MapStore(), { broken: true })
    const batch = store.batch()
    batch.put(key('/a'), bytes('x'))
    await expect(batch.commit()).rejects.toMatchObject({ code: 'ERR_PUT_FAILED' })
    store.broken = false
    await batch.commit()
    expect(await keysOf(store)).toEqual(['/a'])
  })

  it('stores each value of a source that refills one buffer', async () => {
    const buffer = new Uint8Array(1)
    function* source() {
      for (const n of [1, 2, 3]) yield { key: key(`/${n}`), value: buffer.fill(n) }
    }
    const store = new MemoryDatastore()
    await all(store.putMany(source()))
    expect((await all(store.query())).map(({ value }) => value[0])).toEqual([1, 2, 3])
  })

  it('stores the pairs before a malformed one', async () => {
    const store = new MemoryDatastore()
    const pairs = [
      { key: key('/a'), value: bytes('x') },
      { key: key('/b'), value: 'text' },
    ]
    await expect(all(store.putMany(pairs))).rejects.toMatchObject({ code: 'ERR_INVALID_VALUE' })
    expect(await keysOf(store)).toEqual(['/a'])
  })

  it('hands a fast async source to the store in full groups, bounded in count and in bytes', async () => {
    const store = new MemoryDatastore()
    const write = vi.spyOn(store, '_write')
    async function* source(count, size) {
      for (const path of paths(count)) yield { key: key(path), value: new Uint8Array(size) }
    }
    await all(store.putMany(source(600, 1)))
    await all(store.putMany(source(10, 1024 * 1024)))
    expect(write.mock.calls.map(([writes]) => writes.length)).toEqual([250, 250, 100, 4, 4, 2])
  })

  it('reads fewer values at once when they are large', async () => {
    const store = new MemoryDatastore()
    const keys = paths(24).map(key)
    for (const k of keys) await store.put(k, new Uint8Array(1024 * 1024))
    const read = vi.spyOn(store, '_getMany')
    await all(store.getMany(keys))
    expect(read.mock.calls.map(([keys]) => keys.length)).toEqual([16, 4, 4])
  })

  it('keeps at most 16 primitive calls in flight for a batch', async () => {
    let inFlight = 0
    let most = 0
    const store = new MapStore()
    store.step = async () => {
      most = Math.max(most, ++inFlight)
      await sleep(1)
      inFlight--
    }
    await fill(store, ...paths(100))
    expect(most).toBe(16)
  })
})

describe('queries', () => {
  it('sorts an unordered store by key without reading the values that it skips', async () => {
    const store = await fill(new MapStore(), ...paths(3000).reverse())
    const page = await all(store.query({ orders: [byKey], offset: 1500, limit: 2 }))
    expect(page.map(({ value }) => text(value))).toEqual(['/01500', '/01501'])
    expect(store.valueReads).toBe(2)
  })

  it('gives filters the values even with keysOnly', async () => {
    const store = await fill(new MapStore(), '/a', '/b')
    const filters = [({ value }) => text(value) === '/b']
    expect(await all(store.query({ keysOnly: true, filters }))).toStrictEqual([{ key: key('/b') }])
  })

  it('finds 100 of 20,000 keys in memory without visiting the rest', async () => {
    const store = await fill(new MemoryDatastore(), ...paths(20_000))
    const iterate = store._iterate.bind(store)
    let visited = 0
    store._iterate = function* (scan) {
      for (const page of iterate(scan)) {
        visited += page.length
        yield page
      }
    }
    expect(await keysOf(store, { prefix: '/123' })).toHaveLength(100)
    expect(visited).toBe(100)
  })

  it('shows memory as it was when the query began', async () => {
    const store = await fill(new MemoryDatastore(), ...paths(500))
    const seen = []
    for await (const k of store.queryKeys()) {
      if (seen.push(`${k}`) === 1) await all(store.deleteMany(paths(500).map(key)))
    }
    expect(seen).toEqual(paths(500))
  })
})

describe('memory', () => {
  it('frees expired entries in collectGarbage, and tells watchers', async () => {
    vi.useFakeTimers({ toFake: ['Date'] })
    onTestFinished(() => vi.useRealTimers())
    const store = new MemoryDatastore()
    await store.putWithTtl(key('/a'), bytes('12345'), 1000)
    const changes = await store.watch({})
    vi.advanceTimersByTime(1000)
    expect([await store.has(key('/a')), await store.diskUsage()]).toEqual([false, 7])
    await store.collectGarbage()
    expect(await store.diskUsage()).toBe(0)
    expect((await changes.next()).value).toEqual({ type: 'delete', key: key('/a') })
  })

  it('gives a watcher that falls behind what it can, and then an error', async () => {
    const store = new MemoryDatastore()
    const changes = await store.watch({})
    await fill(store, ...paths(10_001))
    let seen = 0
    await expect(async () => {
      for await (const _ of changes) seen++
    }).rejects.toThrow(/fell 10000 changes/)
    expect(seen).toBe(10_000)
  })
})

describe('slips', () => {
  it.each([
    [{ abilities: ['ordered'] }, /abilities to be an object/],
    [{ abilities: { orderd: true } }, /no "orderd" in abilities/],
    [{ keyShape: { maxBytes: '64' } }, /maxBytes in keyShape to be a number/],
    [{ readonly: true }, /no "readonly"/],
  ])('in the traits %j are refused', (traits, message) => {
    expect(() => new MapStore(traits)).toThrow(message)
  })

  it('such as an async filter or order, or a bare signal, are refused', async () => {
    const store = await fill(new MemoryDatastore(), '/a', '/b')
    for (const query of [{ filters: [async () => false] }, { orders: [async () => 1] }]) {
      await expect(keysOf(store, query)).rejects.toThrow(/cannot be async/)
    }
    await expect(store.get(key('/a'), new AbortController().signal)).rejects.toThrow(/as \{ signal \}/)
  })

  it("in a primitive's result are named", async () => {
    const store = Object.assign(new MapStore(), { _get: () => 'text', _iterate: () => [key('/a')] })
    await expect(store.get(key('/a'))).rejects.toThrow(/gave a string as a value/)
    await expect(keysOf(store)).rejects.toThrow(/_iterate must yield \{ key \}/)
  })
})

describe('a close during putMany', () => {
  it('does not let the caller spoil a value that is still being written', async () => {
    const store = new MapStore()
    store.step = () => sleep(20)
    const buffer = bytes('good')
    const failed = errorOf(all(store.putMany([{ key: key('/a'), value: buffer }]))).then(() => buffer.fill(0))
    await sleep(1)
    await Promise.all([store.close(), failed])
    expect([...store.entries.values()].map(text)).toEqual(['good'])
  })

  it("can come from the source's own clean-up", async () => {
    const store = new MemoryDatastore()
    let closed = false
    async function* source() {
      try {
        for (;;) yield { key: key('/a'), value: bytes('x') }
      } finally {
        await store.close()
        closed = true
      }
    }
    for await (const _ of store.putMany(source())) break
    await expect.poll(() => closed).toBe(true)
  })
})
