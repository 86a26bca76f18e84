import { byKey, byKeyDescending, type Key, type Pair } from '@stowage/interface-datastore'
import { check, failure, print, same } from '../assert.js'
import { all, bytes, sameSet, sleep, type Topic, text } from '../subject.js'

const FAMILY = ['/fo', '/foo', '/foo/x', '/foo/x/y', '/foo/日本', '/foo-bar', '/foo0', '/foobar/x', '/fop']

export const queries: Topic = {
  name: 'queries',
  cases: [
    {
      name: 'an empty query gives every entry once',
      async run(t) {
        await t.expectPaths({}, [])
        await t.expectContents(await t.fill(...FAMILY), 'from an empty query')
        await t.expectPaths({ prefix: '' }, FAMILY)
      },
    },
    {
      name: 'prefix is text that the key starts with',
      async run(t) {
        await t.fill(...FAMILY, '/foo/\u{10ffff}')
        const beneath = ['/foo/x', '/foo/x/y', '/foo/日本', '/foo/\u{10ffff}']
        await t.expectPaths({ prefix: `${t.padding}/foo` }, [
          '/foo',
          '/foo-bar',
          '/foo0',
          '/foobar/x',
          ...beneath,
        ])
        await t.expectPaths({ prefix: `${t.padding}/foo/` }, beneath)
        await t.expectPaths({ prefix: `${t.padding}/foo/日` }, ['/foo/日本'])
        await t.expectPaths({ prefix: `${t.padding}/FOO` }, [])
        await t.expectPaths({ prefix: `${t.padding}/f.*` }, [])
        await t.expectPaths({ prefix: 'foo' }, [])
      },
    },
    {
      name: 'under gives strict descendants, by whole segments',
      async run(t) {
        await t.fill(...FAMILY)
        await t.expectPaths({ under: t.key('/foo') }, ['/foo/x', '/foo/x/y', '/foo/日本'])
        await t.expectPaths({ under: t.key('/foo/x/y') }, [])
        await t.expectPaths({ under: t.key('/') }, FAMILY)
      },
    },
    {
      name: 'range bounds whole-key bytes',
      async run(t) {
        await t.fill('/a', '/b', '/b-c', '/b/c', '/c', '/d')
        const [b, c] = [t.key('/b'), t.key('/c')]
        await t.expectPaths({ range: { gt: b } }, ['/b-c', '/b/c', '/c', '/d'])
        await t.expectPaths({ range: { gte: c } }, ['/c', '/d'])
        await t.expectPaths({ range: { lt: t.key('/b/c') } }, ['/a', '/b', '/b-c'])
        await t.expectPaths({ range: { lte: b } }, ['/a', '/b'])
        await t.expectPaths({ range: { gte: b, lte: b } }, ['/b'])
        await t.expectPaths({ range: { gt: t.key('/a'), gte: b, lt: c, lte: t.key('/d') } }, [
          '/b',
          '/b-c',
          '/b/c',
        ])
        await t.expectPaths({ range: { gte: c, lt: b } }, [])
      },
    },
    {
      name: 'prefix, under and range go by bytes that are not ASCII too',
      async run(t) {
        // In key order. A bound that is encoded wrongly moves up for some of these, and down for others.
        const starts = ['/z', '/£', '/À', '/é', '/日', '/\uffff', '/\u{10000}']
        const paths = starts.flatMap((path) => [path, `${path}/x`])
        await t.fill(...paths)
        for (const path of starts) {
          const [key, at] = [t.key(path), paths.indexOf(path)]
          await t.expectPaths({ prefix: t.padding + path }, [path, `${path}/x`])
          await t.expectPaths({ under: key }, [`${path}/x`])
          await t.expectPaths({ range: { gte: key } }, paths.slice(at))
          const upTo = paths.slice(0, at + 1)
          await t.expectPaths({ range: { lte: key }, orders: [byKeyDescending] }, upTo.toReversed())
        }
      },
    },
    {
      name: 'range takes bounds that are not UTF-8',
      async run(t) {
        const keys = [0x7f, 0x80, 0xc3, 0xfe, 0xff]
          .map((byte) => t.binaryKey('/', byte))
          .filter((key) => t.fits(key))
        await t.load(keys.map((key) => ({ key, value: bytes('x') })))
        for (const [at, key] of keys.entries()) {
          sameSet(
            await all(t.store.queryKeys({ range: { gt: key } })),
            keys.slice(at + 1),
            `keys after ${print(key)}`,
          )
          sameSet(
            await all(t.store.queryKeys({ range: { lt: key } })),
            keys.slice(0, at),
            `keys before ${print(key)}`,
          )
        }
      },
    },
    {
      name: 'prefix, under and range all have to hold',
      async run(t) {
        await t.fill('/a/b', '/a/x1', '/a/x2', '/a/x3', '/a/y', '/b/x2')
        const range = { gt: t.key('/a/x1') }
        await t.expectPaths({ prefix: `${t.padding}/a/x`, under: t.key('/a'), range }, ['/a/x2', '/a/x3'])
        await t.expectPaths({ prefix: `${t.padding}/b`, under: t.key('/a') }, [])
      },
    },
    {
      name: 'filters get pairs from query and keys from queryKeys, and all have to pass',
      async run(t) {
        const pairs = await t.fill('/a1', '/a2', '/b1')
        const endsInOne = (key: Key): boolean => key.toString().endsWith('1')
        const filters = [({ key }: Pair) => endsInOne(key), ({ value }: Pair) => text(value).includes('a')]
        same(await all(t.store.query({ filters })), pairs.slice(0, 1), 'filtered pairs')
        sameSet(
          await all(t.store.queryKeys({ filters: [endsInOne] })),
          ['/a1', '/b1'].map(t.key),
          'filtered keys',
        )
      },
    },
    {
      name: 'byKey and byKeyDescending go by whole-key bytes',
      async run(t) {
        const ascending = ['/B', '/a', '/a-b', '/a/b', '/a0', '/\uffff', '/\u{10000}']
        await t.fill(...ascending.toReversed())
        await t.expectPaths({ orders: [byKey] }, ascending)
        await t.expectPaths({ orders: [byKeyDescending] }, ascending.toReversed())
        const range = { gt: t.key('/a'), lte: t.key('/a0') }
        await t.expectPaths({ range, orders: [byKeyDescending] }, ['/a0', '/a/b', '/a-b'])
      },
    },
    {
      name: 'the first order is the primary, and remaining ties go by key',
      async run(t) {
        const values = { '/d': '1', '/a': '2', '/c': '1', '/b': '2' }
        await t.load(
          Object.entries(values).map(([path, value]) => ({ key: t.key(path), value: bytes(value) })),
        )
        const byValue = (a: Pair, b: Pair): number => Number(text(a.value)) - Number(text(b.value))
        const keysBy = async (...orders: Array<typeof byValue>): Promise<Key[]> =>
          (await all(t.store.query({ orders }))).map(({ key }) => key)
        same(
          await keysBy(byValue, byKeyDescending),
          ['/d', '/c', '/b', '/a'].map(t.key),
          'order by value, then key',
        )
        same(await keysBy(byKey, byValue), ['/a', '/b', '/c', '/d'].map(t.key), 'order by key, then value')
        same(await keysBy(byValue), ['/c', '/d', '/a', '/b'].map(t.key), 'order by value alone')
      },
    },
    {
      name: 'offset and limit count what is left after selection, filters and orders',
      async run(t) {
        await t.fill('/a')
        const pairs = await t.load(t.numbered(10))
        const odd = ({ key }: Pair): boolean => Number(key.name()) % 2 === 1
        const query = { under: t.key('/n'), filters: [odd], orders: [byKeyDescending], offset: 1, limit: 2 }
        same(await all(t.store.query(query)), [pairs[7], pairs[5]], 'page')
        await t.expectPaths({ orders: [byKey], offset: 9 }, ['/n/00008', '/n/00009'])
        await t.expectPaths({ orders: [byKey], limit: 2 }, ['/a', '/n/00000'])
        await t.expectPaths({ offset: 11 }, [])
        await t.expectPaths({ limit: 0 }, [])
        same(
          (await all(t.store.queryKeys({ offset: 3, limit: 5 }))).length,
          5,
          'number of keys without an order',
        )
      },
    },
    {
      name: 'keysOnly yields pairs without values',
      async run(t) {
        await t.fill('/a', '/b')
        const results = (await all(t.store.query({ keysOnly: true, orders: [byKey] }))) as Pair[]
        const seen = results.map(({ key, value }) => [key, value])
        same(
          seen,
          [
            [t.key('/a'), undefined],
            [t.key('/b'), undefined],
          ],
          'keys and values',
        )
      },
    },
    {
      name: 'the loop may wait, read and write between results',
      async run(t) {
        const pairs = await t.fill('/a/1', '/a/2', '/a/3')
        const seen: Pair[] = []
        for await (const pair of t.store.query({ under: t.key('/a') })) {
          await sleep(10)
          await t.store.put(t.key(`/b/${seen.length}`), await t.store.get(pair.key))
          await t.store.delete(pair.key)
          seen.push(pair)
        }
        sameSet(seen, pairs, 'results')
      },
    },
    {
      name: "a filter's error reaches the caller",
      async run(t) {
        await t.fill('/a')
        const thrown = new Error('the filter failed')
        const filter = (): never => {
          throw thrown
        }
        check(
          (await failure(() => all(t.store.query({ filters: [filter] })), 'query')) === thrown,
          'it is the same error',
        )
      },
    },
    {
      name: 'a malformed query is refused',
      async run(t) {
        await t.fill('/a')
        for (const query of [{ limit: -1 }, { offset: 0.5 }, { prefix: 7 }, { filters: ['x'] }] as never[]) {
          await failure(
            () => all(t.store.query(query)),
            `query(${JSON.stringify(query)})`,
            'ERR_INVALID_PARAMETERS',
          )
        }
      },
    },
    {
      name: 'queryKeys and keysOnly read no values',
      hook: 'countValueReads',
      async run(t) {
        await t.fill('/a', '/b')
        const reads = (): number => t.options.countValueReads?.(t.store) ?? 0
        const before = reads()
        await all(t.store.queryKeys({ filters: [() => true], orders: [byKeyDescending] }))
        await all(t.store.query({ keysOnly: true }))
        same(reads() - before, 0, 'number of values read')
        await all(t.store.query({}))
        check(reads() > before, 'countValueReads counts the values that a full query reads')
      },
    },
    {
      name: 'a loop that ends, is left, fails or is aborted frees its cursor',
      hook: 'countOpenCursors',
      async run(t) {
        await t.load(t.numbered(600))
        const expectNone = (when: string): void =>
          same(t.options.countOpenCursors?.(t.store), 0, `open cursors ${when}`)
        await all(t.store.query({ limit: 1 }))
        expectNone('after a limited query')
        for await (const _ of t.store.query({})) break
        for await (const _ of t.store.queryKeys({ orders: [byKey] })) break
        expectNone('after leaving a loop')
        await failure(() => all(t.store.query({ filters: [(): boolean => JSON.parse('')] })), 'query')
        expectNone('after a filter threw')
        const controller = new AbortController()
        await failure(async () => {
          for await (const _ of t.store.query({}, controller)) controller.abort()
        }, 'query')
        await sleep(50)
        expectNone('after an abort')
      },
    },
  ],
}
