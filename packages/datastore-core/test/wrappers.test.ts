import { setTimeout as sleep } from 'node:timers/promises'
import { byKey, byKeyDescending } from '@stowage/interface-datastore'
import { describe, expect, it, vi } from 'vitest'
import { all, bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import {
  KeyTransformDatastore,
  MemoryDatastore,
  MountDatastore,
  NamespaceDatastore,
  NextToLast,
  Prefix,
  parseShardFun,
  ShardingDatastore,
  Suffix,
  TieredDatastore,
} from '../src/index.js'
import { MapStore, OpenableStore } from './map-store.js'

const memory = (...paths) => fill(new MemoryDatastore(), ...paths)
const mount = (stores) =>
  new MountDatastore(
    Object.entries(stores).map(([prefix, datastore]) => ({ prefix: key(prefix), datastore })),
  )

describe('mount', () => {
  it('gives a key to the most specific mount, without its prefix, whatever the listing order', async () => {
    const [root, foo, deep] = [await memory(), await memory(), await memory()]
    await fill(
      mount({ '/': root, '/foo': foo, '/foo/x': deep }),
      '/foo',
      '/foobar/x',
      '/foo/x',
      '/foo/日本',
      '/foo/x/y',
    )
    expect(await keysOf(root)).toEqual(['/foo', '/foobar/x'])
    expect(await keysOf(foo)).toEqual(['/x', '/日本'])
    expect(await keysOf(deep)).toEqual(['/y'])
  })

  it('hides keys that a deeper mount covers', async () => {
    const root = await memory('/foo/hidden', '/z')
    const store = mount({ '/': root, '/foo': await memory('/', '/shown') })
    expect(await keysOf(store)).toEqual(['/foo/shown', '/z'])
    expect(await keysOf(store, { orders: [byKey], limit: 2 })).toEqual(['/foo/shown', '/z'])
    expect(await store.has(key('/foo/hidden'))).toBe(false)
    await store.delete(key('/foo/hidden'))
    expect(await root.has(key('/foo/hidden'))).toBe(true)
  })

  it('finds nothing outside the mounts, and refuses to put there', async () => {
    const inner = await memory()
    const store = mount({ '/foo': inner })
    await expect(store.get(key('/bar'))).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
    expect(await keysOf(store, { prefix: '/bar' })).toEqual([])
    await store.delete(key('/bar'))
    await expect(store.put(key('/bar'), bytes('x'))).rejects.toThrow(/No mount covers the key "\/bar"/)
    const batch = store.batch()
    batch.put(key('/foo/a'), bytes('x'))
    batch.put(key('/bar'), bytes('x'))
    await expect(batch.commit()).rejects.toThrow(/No mount/)
    expect(await keysOf(inner)).toEqual([])
  })

  it('refuses two stores at one prefix', () => {
    expect(() => mount({ '/a': new MapStore(), '/a/': new MapStore() })).toThrow(
      /Two stores are mounted at "\/a"/,
    )
  })

  it('merges ordered queries as a stream', async () => {
    const many = Array.from({ length: 2000 }, (_, n) => `/${1000 + n}`)
    const inner = await memory(...many)
    const query = inner.query.bind(inner)
    let pulled = 0
    inner.query = async function* (...args) {
      for await (const pair of query(...args)) yield pulled++ >= 0 && pair
    }
    const store = mount({
      '/': await memory('/a', '/m-', '/m0', '/z'),
      '/m': inner,
      '/u': await fill(new MapStore(), '/1', '/2'),
    })
    const firstFive = async (order) =>
      (await all(store.queryKeys({ orders: [order], filters: [() => true], limit: 5 }))).map(String)
    expect(await firstFive(byKey)).toEqual(['/a', '/m-', '/m/1000', '/m/1001', '/m/1002'])
    expect(await firstFive(byKeyDescending)).toEqual(['/z', '/u/2', '/u/1', '/m0', '/m/2999'])
    expect(pulled).toBeLessThan(10)
  })

  it('leaves alone the mounts that a query cannot reach', async () => {
    const [root, other] = [new MapStore(), new MapStore()]
    const store = mount({ '/': root, '/a': await memory('/x'), '/b': other })
    expect(await keysOf(store, { under: key('/a') })).toEqual(['/a/x'])
    expect([root.calls, other.calls]).toEqual([[], []])
  })

  it("passes sync, sizes and maintenance to each mount's store, once", async () => {
    const make = (size) =>
      Object.assign(
        new MapStore({ abilities: { diskUsage: true, check: true, scrub: true, collectGarbage: true } }),
        {
          _diskUsage: () => size,
          _getSize: vi.fn(async () => size),
          ...Object.fromEntries(
            ['_sync', '_check', '_scrub', '_collectGarbage'].map((name) => [name, vi.fn()]),
          ),
        },
      )
    const [a, b] = [make(10), make(5)]
    const store = mount({ '/a': a, '/again': a, '/b': b, '/plain': new MapStore() })
    expect([await store.diskUsage(), await store.getSize(key('/b/x'))]).toEqual([15, 5])
    for (const method of ['sync', 'check', 'scrub', 'collectGarbage']) {
      await store[method]()
      for (const inner of [a, b]) expect(inner[`_${method}`]).toHaveBeenCalledTimes(1)
    }
    a._sync.mockRejectedValue(new Error('no flush'))
    await expect(store.sync()).rejects.toThrow(/no flush/)
    expect(b._sync).toHaveBeenCalledTimes(2)
  })

  it('closes the stores it opened when another fails to open', async () => {
    const [good, bad] = [new OpenableStore(), Object.assign(new OpenableStore(), { broken: true })]
    await expect(mount({ '/good': good, '/': bad }).open()).rejects.toMatchObject({ code: 'ERR_OPEN_FAILED' })
    expect(good.calls).toEqual(['open', 'close'])
  })
})

describe('namespace and key transform', () => {
  it('stores keys beneath the namespace, and shows no neighbour', async () => {
    const inner = await memory('/apple/a', '/app-x')
    const store = await fill(new NamespaceDatastore(inner, key('/app')), '/a')
    expect(await keysOf(inner)).toEqual(['/app-x', '/app/a', '/apple/a'])
    expect(await keysOf(store)).toEqual(['/a'])
  })

  it('refuses writes through a read-only namespace', async () => {
    const store = new NamespaceDatastore(await memory('/app/a'), key('/app'), { readOnly: true })
    await expect(store.delete(key('/a'))).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
    await expect(store.compareAndSwap(key('/b'), null, bytes('x'))).rejects.toMatchObject({
      code: 'ERR_READ_ONLY',
    })
    expect(await keysOf(store)).toEqual(['/a'])
  })

  it('closes a shared store with the last namespace that opened it', async () => {
    const inner = new OpenableStore()
    const [a, b] = ['/a', '/b'].map((prefix) => new NamespaceDatastore(inner, key(prefix)))
    await Promise.all([a.open(), b.open()])
    await a.close()
    await fill(b, '/still-open')
    await b.close()
    expect(inner.calls).toEqual(['open', 'put', 'close'])
    expect(() => new NamespaceDatastore(inner, key('/a'), { readonly: true })).toThrow(/no "readonly"/)
  })

  it('waits in close for its aborted write, even if the store stays open for another', async () => {
    const inner = Object.assign(new MapStore(), {
      step: () => new Promise((resolve) => setTimeout(resolve, 30)),
    })
    const [a, b] = ['/a', '/b'].map((prefix) => new NamespaceDatastore(inner, key(prefix)))
    await Promise.all([a.open(), b.open()])
    await errorOf(a.put(key('/x'), bytes('x'), { signal: AbortSignal.timeout(1) }))
    await a.close()
    expect(inner.entries.size).toBe(1)
  })

  it('reads absent keys once, under any number of wrappers, and from a store of another make', async () => {
    const inner = await fill(new MapStore(), '/0')
    const keys = Array.from({ length: 16 }, (_, n) => key(`/${n}`))
    const deep = [1, 2, 3].reduce((store) => new NamespaceDatastore(store, key('/')), inner)
    await expect(all(deep.getMany(keys))).rejects.toThrow(/"\/1"/)
    expect(inner.valueReads).toBe(16)
    const foreign = new NamespaceDatastore(
      { open() {}, getSize() {}, queryKeys() {}, getMany: (...args) => inner.getMany(...args) },
      key('/'),
    )
    expect(await foreign._getMany([keys[1], keys[0], keys[2]], {})).toEqual([
      undefined,
      bytes('/0'),
      undefined,
    ])
  })

  it('lists only the stored keys that get would find', async () => {
    const transform = { convert: (k) => key('/t').child(k), invert: (k) => key(k.list().slice(1).join('/')) }
    expect(await keysOf(new KeyTransformDatastore(await memory('/t/a', '/other/b'), transform))).toEqual([
      '/a',
    ])
  })
})

describe('sharding', () => {
  it.each([
    [new Prefix(2), 'ABCDE', 'AB'],
    [new Prefix(4), 'AB', 'AB__'],
    [new Suffix(2), 'ABCDE', 'DE'],
    [new Suffix(3), 'A', '__A'],
    [new NextToLast(2), 'ABCDE', 'CD'],
    [new NextToLast(2), 'AB', '_A'],
    [new NextToLast(2), 'A', '__'],
    [new NextToLast(3), 'ABC', '_AB'],
  ])('%s puts %s in %s, as go-ds-flatfs does', async (shard, name, folder) => {
    const inner = await memory()
    await fill(await ShardingDatastore.createOrOpen(inner, shard), `/${name}`)
    expect(await keysOf(inner)).toEqual([`/${folder}/${name}`, '/SHARDING'].sort())
    expect(parseShardFun(` ${shard}\r\n`)).toEqual(shard)
  })

  it.each([
    '',
    'prefix/2',
    '/repo/flatfs/shard/v2/prefix/2',
    '/repo/flatfs/shard/v1/middle/2',
    '/repo/flatfs/shard/v1/prefix/0',
    '/repo/flatfs/shard/v1/prefix/2/3',
  ])('refuses the function %j', (id) =>
    expect(() => parseShardFun(id)).toThrow(expect.objectContaining({ code: 'ERR_INVALID_PARAMETERS' })),
  )

  it('writes the marker, and opens by it', async () => {
    const inner = await memory()
    await fill(await ShardingDatastore.createOrOpen(inner, new Suffix(3)), '/a')
    expect(text(await inner.get(key('/SHARDING')))).toBe('/repo/flatfs/shard/v1/suffix/3\n')
    expect(await keysOf(await ShardingDatastore.open(inner))).toEqual(['/a'])
  })

  it('refuses another function, and closes the store again', async () => {
    const inner = new OpenableStore()
    await (await ShardingDatastore.createOrOpen(inner, new Suffix(3))).close()
    const { message } = await errorOf(ShardingDatastore.createOrOpen(inner, new Prefix(2)))
    expect(message).toMatch(/sharded by \S+suffix\/3, but \S+prefix\/2 was asked for/)
    expect(inner.calls.at(-1)).toBe('close')
  })

  it('refuses a store whose keys it would hide, and one with a damaged or no marker', async () => {
    await expect(ShardingDatastore.createOrOpen(await memory('/a'), new Prefix(2))).rejects.toThrow(
      /would hide them/,
    )
    await expect(ShardingDatastore.createOrOpen(await memory('/SHARDING'), new Prefix(2))).rejects.toThrow(
      /damaged/,
    )
    await expect(ShardingDatastore.open(await memory())).rejects.toThrow(/no \/SHARDING marker/)
  })
})

describe.each([
  ['ordered', () => new MemoryDatastore()],
  ['unordered', () => new MapStore()],
])('%s tiers', (_, make) => {
  it('write to all, and show each key once, from the first tier that has it', async () => {
    const [fast, slow] = [await fill(make(), '/both', '/fast'), await fill(make(), '/slow')]
    await slow.put(key('/both'), bytes('older'))
    const store = await fill(new TieredDatastore([fast, slow]), '/new')
    expect([await fast.has(key('/new')), await slow.has(key('/new'))]).toEqual([true, true])
    expect((await all(store.query({}))).map(({ value }) => text(value)).sort()).toEqual([
      '/both',
      '/fast',
      '/new',
      '/slow',
    ])
    await store.delete(key('/both'))
    expect(await store.has(key('/both'))).toBe(false)
  })

  it('show a key once though its delete has reached only the slow tier', async () => {
    const [fast, slow] = [make(), make()]
    const store = await fill(new TieredDatastore([fast, slow]), '/a')
    const write = fast._write.bind(fast)
    const held = []
    vi.spyOn(fast, '_write').mockImplementation((...args) =>
      new Promise((resolve) => held.push(resolve)).then(() => write(...args)),
    )
    const loop = store.queryKeys({})
    const deleting = store.delete((await loop.next()).value)
    await expect.poll(() => held).toHaveLength(1)
    expect([await slow.has(key('/a')), await fast.has(key('/a'))]).toEqual([false, true])
    const rest = all(loop)
    await sleep(20).then(held[0])
    expect(await rest).toEqual([])
    await deleting
  })

  it.each([0, 1, 2, 3, 4, 5])('show each key once though all are written anew at key %i', async (when) => {
    const paths = [
      ['/fast/1', '/fast/2'],
      ['/middle/1', '/middle/2'],
      ['/slow/1', '/slow/2'],
    ]
    const store = new TieredDatastore(await Promise.all(paths.map((own) => fill(make(), ...own))))
    const shown = []
    for await (const one of store.queryKeys({}))
      if (shown.push(String(one)) - 1 === when) await fill(store, ...paths.flat())
    expect(shown.sort()).toEqual(paths.flat())
  })

  it('keep out of a fast tier what the slow one refused, and report its failure on a miss', async () => {
    const fast = make()
    const store = new TieredDatastore([fast, Object.assign(new MapStore(), { broken: true })])
    await expect(store.put(key('/a'), bytes('x'))).rejects.toMatchObject({ code: 'ERR_PUT_FAILED' })
    expect(await keysOf(fast)).toEqual([])
    await expect(store.has(key('/a'))).rejects.toMatchObject({ code: 'ERR_HAS_FAILED' })
    await expect(store.get(key('/a'))).rejects.toMatchObject({ code: 'ERR_GET_FAILED' })
  })

  it('report a put that fails during a query as a failed put', async () => {
    const slow = new MapStore()
    const store = await fill(new TieredDatastore([make(), slow]), '/a', '/b')
    for await (const one of store.queryKeys({})) {
      slow.broken = true
      await expect(store.put(one, bytes('x'))).rejects.toMatchObject({ code: 'ERR_PUT_FAILED' })
      break
    }
    expect(slow.broken).toBe(true)
  })
})
