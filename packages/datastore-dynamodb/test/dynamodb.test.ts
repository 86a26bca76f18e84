import { setTimeout as sleep } from 'node:timers/promises'
import {
  DescribeTimeToLiveCommand,
  DynamoDBClient,
  PutItemCommand,
  UpdateTimeToLiveCommand,
} from '@aws-sdk/client-dynamodb'
import { CachedDatastore, MemoryDatastore, MountDatastore } from '@stowage/datastore-core'
import { byKey, byKeyDescending } from '@stowage/interface-datastore'
import { describe, expect, it, onTestFinished } from 'vitest'
import { clientConfig, JAVA, SpyClient, uniqueName } from '../../../testing/aws.js'
import { all, bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { createDynamoDbTable, DynamoDbDatastore } from '../src/index.js'
import { pairs, SORTED, useTables } from './tables.js'

const large = (fill) => new Uint8Array(500_000).fill(fill)
const isLarge = (value, fill) => Buffer.compare(value, large(fill)) === 0
const scanned = (spy) => spy.requests.reduce((sum, { output }) => sum + (output.ScannedCount ?? 0), 0)

/** Applies only the first few writes of a batch, as a throttled table does. */
const processing = (count) => async (input, send) => {
  const [[table, requests]] = Object.entries(input.RequestItems)
  if (count > 0) await send({ RequestItems: { [table]: requests.slice(0, count) } })
  return { UnprocessedItems: requests.length > count ? { [table]: requests.slice(count) } : {} }
}

describeWithProgram('DynamoDbDatastore', JAVA, () => {
  const tables = useTables()

  describe("go-ds-dynamodb's item layout", () => {
    const SHAPES = [
      [{}, { DSKey: { S: '/a/b/c' } }],
      [{ partitionKey: 'id' }, { DSKey: { S: '/a/b/c' }, id: { S: '/a/b/c' } }],
      [SORTED, { DSKey: { S: '/a/b/c' }, pk: { S: 'a' }, sk: { S: 'b/c' } }],
      [{ sortKey: 'sk' }, { DSKey: { S: 'a' }, sk: { S: 'b/c' } }],
    ]

    it.each(SHAPES)('is written for %j', async (options, keys) => {
      const { store, items } = await tables.make(options)
      await store.put(key('/a/b/c'), bytes('xy'))
      expect(await items()).toEqual([
        { ...keys, Value: { B: bytes('xy') }, Size: { N: '2' }, Expiration: { N: '0' } },
      ])
      await store.putWithTtl(key('/a/b/c'), bytes(''), 3_600_000)
      const [{ Expiration, ...rest }] = await items()
      expect(rest).toEqual({ ...keys, Size: { N: '0' } })
      expect(Number(Expiration.N) - Date.now() / 1000).toBeCloseTo(3600, -2)
    })

    it.each(SHAPES)(
      'is read for %j, with an expired item absent though still in the table',
      async (options, keys) => {
        const { store, table, items } = await tables.make(options)
        // The server would otherwise sweep the expired item away at a moment of its own choosing.
        const TimeToLiveSpecification = { Enabled: false, AttributeName: 'Expiration' }
        await tables.real().send(new UpdateTimeToLiveCommand({ TableName: table, TimeToLiveSpecification }))
        const plant = (rest) =>
          tables.real().send(new PutItemCommand({ TableName: table, Item: { ...keys, ...rest } }))
        await plant({ Value: { B: bytes('xy') }, Size: { N: '2' }, Expiration: { N: '0' } })
        expect(await all(store.query({}))).toEqual([{ key: key('/a/b/c'), value: bytes('xy') }])
        await plant({ Size: { N: '0' }, Expiration: { N: '1700000000' } })
        expect([await keysOf(store), await store.has(key('/a/b/c')), (await items()).length]).toEqual([
          [],
          false,
          1,
        ])
        await expect(all(store.getMany([key('/a/b/c')]))).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
        expect(await store.compareAndSwap(key('/a/b/c'), bytes(''), bytes('x'))).toBe(false)
        expect(await store.compareAndSwap(key('/a/b/c'), null, bytes('x'))).toBe(true)
      },
    )
  })

  describe('requests', () => {
    it('10,000 puts take 400 requests, and a query in their partition reads only what it gives', async () => {
      const { store, spy } = await tables.make({ ...SORTED, concurrency: 4 })
      async function* source() {
        yield* pairs(10_000)
      }
      await all(store.putMany(source()))
      expect([spy.names, spy.mostInFlight]).toEqual([Array(400).fill('BatchWriteItem'), 4])

      const at = (n) => key(`/p/0${n}`)
      for (const [query, first, count] of [
        [{ prefix: '/p/0123' }, '/p/01230', 10],
        [{ prefix: '/p/0123', orders: [byKeyDescending] }, '/p/01239', 10],
        [{ range: { gt: at(5000), lt: at(5011) } }, '/p/05001', 10],
        [{ range: { gte: at(5000), lte: at(5009) }, orders: [byKey] }, '/p/05000', 10],
        [{ under: key('/p'), orders: [byKeyDescending], limit: 10 }, '/p/09999', 10],
        [{ prefix: '/p', range: { gt: at(9996) } }, '/p/09997', 3],
      ]) {
        spy.requests = []
        const found = await all(store.query(query))
        expect([`${found[0].key}`, found.length, scanned(spy), spy.names]).toEqual([
          first,
          count,
          count,
          ['Query'],
        ])
      }

      spy.requests = []
      for await (const _ of store.query({ under: key('/p') })) break
      expect(scanned(spy)).toBe(100)
    })

    it('takes a prefix of one segment for that whole partition, and scans for anything wider', async () => {
      const { store, spy } = await tables.make({ ...SORTED, scanSegments: 3 })
      await fill(store, '/a/1', '/ab/1', '/b/1')
      spy.requests = []
      expect([await keysOf(store, { prefix: '/a' }), spy.names]).toEqual([['/a/1'], ['Query']])
      expect(await keysOf(store, { range: { gte: key('/a/1'), lt: key('/b') } })).toEqual(['/a/1', '/ab/1'])
      expect(spy.named('Scan').map(({ input }) => `${input.Segment} of ${input.TotalSegments}`)).toEqual([
        '0 of 3',
        '1 of 3',
        '2 of 3',
      ])
    })

    it('refuses a scan when told to, before sending anything', async () => {
      const { store, spy } = await tables.make({
        ...SORTED,
        allowScans: false,
        overflow: new MemoryDatastore(),
      })
      await expect(keysOf(store)).rejects.toMatchObject({
        code: 'ERR_NOT_SUPPORTED',
        message: expect.stringMatching(/allowScans/),
      })
      await expect(store.collectGarbage()).rejects.toThrow(/allowScans/)
      expect(spy.requests).toEqual([])
    })

    it.each([true, false])(
      'sets ConsistentRead to %s on every read path, and fetches values only for those that give them',
      async (consistent) => {
        const { store, spy } = await tables.make({
          ...SORTED,
          scanSegments: 1,
          ...(!consistent && { consistentReads: false }),
        })
        const k = await store.put(key('/a/b'), bytes('SECRET'))
        spy.requests = []
        await Promise.all([
          store.has(k),
          store.getSize(k),
          store.getExpiration(k),
          keysOf(store),
          keysOf(store, { prefix: '/a' }),
        ])
        expect(spy.requests.filter(({ output }) => (output.Item ?? output.Items[0]).Value)).toEqual([])
        await Promise.all([
          store.get(k),
          all(store.getMany([k, k])),
          all(store.query({})),
          all(store.query({ prefix: '/a' })),
        ])
        const settings = spy.requests.map(
          ({ input }) => (Object.values(input.RequestItems ?? {})[0] ?? input).ConsistentRead,
        )
        expect(settings).toEqual(Array(9).fill(consistent))
      },
    )

    it('reads at most 100 keys per request', async () => {
      const { store, spy } = await tables.make()
      const stored = pairs(500)
      await all(store.putMany(stored))
      expect(await all(store.getMany(stored.map((pair) => pair.key)))).toEqual(stored)
      expect(
        Math.max(
          ...spy.named('BatchGetItem').map(({ input }) => Object.values(input.RequestItems)[0].Keys.length),
        ),
      ).toBe(100)
    })
  })

  describe('limits', () => {
    it('refuses keys, items and transactions that are too large before sending anything', async () => {
      const { store, spy } = await tables.make(SORTED)
      await expect(store.put(key('/a'), bytes('x'))).rejects.toThrow(/at least two segments/)
      await expect(store.put(key(`/a/${'é'.repeat(513)}`), bytes('x'))).rejects.toThrow(
        /sort key has 1026 bytes/,
      )
      await expect(store.put(key(`/${'a'.repeat(2049)}/b`), bytes('x'))).rejects.toThrow(
        /partition key has 2049 bytes/,
      )
      await expect(all(store.putMany([...pairs(30), { key: key('/a/b'), value: large(1) }]))).rejects.toThrow(
        /"\/a\/b" has 500000 bytes.*overflow/,
      )
      for (const writes of [
        pairs(101),
        pairs(11).map((pair) => ({ ...pair, value: new Uint8Array(400_000) })),
      ]) {
        const transaction = store.transaction()
        for (const { key, value } of writes) transaction.put(key, value)
        await expect(transaction.commit()).rejects.toThrow(/transaction takes 100 items/)
      }
      expect(spy.requests).toEqual([])
    })

    it('stores the largest value that it says there is room for, and can still set its expiry', async () => {
      const { store } = await tables.make(SORTED)
      const room = Number(/room for (\d+)/.exec((await errorOf(store.put(key('/a/b'), large(1)))).message)[1])
      expect(room).toBeGreaterThan(409_500)
      await store.put(key('/a/b'), new Uint8Array(room))
      await store.setTtl(key('/a/b'), 3_600_000)
      expect(await store.compareAndSwap(key('/a/b'), new Uint8Array(room), bytes('x'))).toBe(true)
    })
  })

  describe('faults', () => {
    it('loses nothing to throttling, unprocessed items and keys, or empty pages', async () => {
      const { store, spy } = await tables.make(SORTED)
      const stored = pairs(120)
      spy.fail(/./, 'ProvisionedThroughputExceededException', 3)
      spy.intercept(/BatchWriteItem/, processing(0), 3)
      spy.intercept(/BatchWriteItem/, processing(7))
      await all(store.putMany(stored))

      spy.fail(/BatchGetItem|Query|Scan/, 'ThrottlingException', 2)
      spy.intercept(/BatchGetItem/, async (input, send) => {
        const [[table, request]] = Object.entries(input.RequestItems)
        const { Responses } = await send({
          RequestItems: { [table]: { ...request, Keys: request.Keys.slice(0, 20) } },
        })
        return { Responses, UnprocessedKeys: { [table]: { ...request, Keys: request.Keys.slice(20) } } }
      })
      expect(await all(store.getMany(stored.map((pair) => pair.key)))).toEqual(stored)

      let pages = 0
      spy.intercept(/Query|Scan/, (input, send) => {
        const isEmpty = input.ExclusiveStartKey && pages++ % 3 < 2
        return isEmpty
          ? { Items: [], LastEvaluatedKey: input.ExclusiveStartKey }
          : send({ ...input, Limit: 50 })
      })
      expect([await all(store.query({ prefix: '/p' })), await all(store.query({ orders: [byKey] }))]).toEqual(
        [stored, stored],
      )
    })

    it('names the keys that it could not write, also through wrappers, and a second commit finishes', async () => {
      const { store, spy } = await tables.make({ maxAttempts: 3 })
      const mounted = new CachedDatastore(new MountDatastore([{ prefix: key('/m'), datastore: store }]))
      spy.intercept(/BatchWriteItem/, processing(3), 1)
      const lift = spy.intercept(/BatchWriteItem/, processing(0))
      const batch = mounted.batch()
      for (const name of 'abcde') batch.put(key(`/m/${name}`), bytes('x'))
      expect(await errorOf(batch.commit())).toMatchObject({
        code: 'ERR_PUT_FAILED',
        message: expect.stringMatching(/"\/d" and 1 more .* unprocessed 3 times/),
        keys: [key('/m/d'), key('/m/e')],
      })
      expect(await keysOf(store)).toEqual(['/a', '/b', '/c'])
      lift()
      await batch.commit()
      expect(await keysOf(store)).toHaveLength(5)
    })

    it('after an abort sends no more, has all that it acknowledged, and lets no slow write overtake', async () => {
      const { store, spy } = await tables.make({ concurrency: 2 })
      const controller = new AbortController()
      const acknowledged = []
      spy.intercept(/BatchWriteItem/, (_, send) => send(), 12)
      spy.intercept(/BatchWriteItem/, async (_, send) => {
        controller.abort()
        await sleep(100)
        return send()
      })
      await expect(async () => {
        for await (const k of store.putMany(pairs(1000), controller)) acknowledged.push(`${k}`)
      }).rejects.toMatchObject({ name: 'AbortError' })
      const slowKey = key(Object.values(spy.requests.at(-1).input.RequestItems)[0][0].PutRequest.Item.DSKey.S)
      await store.put(slowKey, bytes('later'))
      await store.close()
      expect([
        acknowledged.length,
        spy.named('BatchWriteItem').length,
        text(await store.get(slowKey)),
      ]).toEqual([250, 13, 'later'])
      expect(await keysOf(store)).toEqual(expect.arrayContaining(acknowledged))
    })

    it('reports a swap as done when its reply was lost and the client sent it again', async () => {
      const { table } = await tables.make()
      const client = new DynamoDBClient(clientConfig(tables.server.endpoint))
      onTestFinished(() => client.destroy())
      let sent = 0
      const loseFirstReply = (next) => async (request) => {
        const reply = await next(request)
        if (sent++ === 0) throw Object.assign(new Error('reset'), { code: 'ECONNRESET' })
        return reply
      }
      client.middlewareStack.add(loseFirstReply, { step: 'deserialize', priority: 'high' })
      expect([
        await new DynamoDbDatastore(client, table).compareAndSwap(key('/a'), null, bytes('x')),
        sent,
      ]).toEqual([true, 2])
    })

    it('does not let the client resend a write that was aborted meanwhile', async () => {
      const { table, store } = await tables.make()
      const client = new DynamoDBClient(clientConfig(tables.server.endpoint))
      onTestFinished(() => client.destroy())
      const controller = new AbortController()
      const failFirst = (next) => async (request) => {
        if (controller.signal.aborted) return next(request)
        controller.abort()
        throw Object.assign(new Error('reset'), { code: 'ECONNRESET' })
      }
      client.middlewareStack.add(failFirst, { step: 'deserialize' })
      const aborted = new DynamoDbDatastore(client, table)
      await expect(aborted.put(key('/a'), bytes('x'), controller)).rejects.toMatchObject({
        name: 'AbortError',
      })
      await aborted.close()
      expect(await store.has(key('/a'))).toBe(false)
    })

    it('does not queue a swap behind a backlog of writes', async () => {
      const { store, spy } = await tables.make({ concurrency: 1 })
      const swapped = Promise.resolve().then(() => store.compareAndSwap(key('/lease'), null, bytes('x')))
      spy.intercept(/PutItem/, (_, send) => swapped.then(() => send()))
      await Promise.all(pairs(5).map((pair) => store.put(pair.key, pair.value)))
      expect(await swapped).toBe(true)
    })

    it('counts right when transactions from several stores race', async () => {
      const { store, table } = await tables.make()
      await store.put(key('/count'), bytes('0'))
      const increment = async (own) => {
        const transaction = own.transaction()
        transaction.put(key('/count'), bytes(`${Number(text(await transaction.get(key('/count')))) + 1}`))
        await transaction
          .commit()
          .catch((error) => (error.code === 'ERR_CONFLICT' ? increment(own) : Promise.reject(error)))
      }
      await Promise.all(
        Array.from({ length: 12 }, () => increment(new DynamoDbDatastore(tables.real(), table))),
      )
      expect(text(await store.get(key('/count')))).toBe('12')
    })
  })

  describe('overflow', () => {
    async function withOverflow(options) {
      const overflow = await fill(new MemoryDatastore(), '/not-ours')
      const made = await tables.make({ ...SORTED, overflow, ...options })
      const second = (more) =>
        new DynamoDbDatastore(tables.real(), made.table, { ...SORTED, overflow, ...more })
      return { ...made, overflow, second, stored: async () => (await keysOf(overflow)).length - 1 }
    }
    const k = key('/a/b')

    it('reads, writes and collects values in the released layout', async () => {
      const { store, table, overflow, items } = await withOverflow({ overflowGrace: 0 })
      const id = '0123456789abcdef'
      const [kept, orphan] = ['a', 'b'].map((digit) => `/${table}/${id}/1700000000000-${digit.repeat(24)}`)
      const pointing = (name) => ({
        DSKey: { S: '/a/b' },
        pk: { S: 'a' },
        sk: { S: 'b' },
        Value: { M: { Overflow: { S: name } } },
        Size: { N: '500000' },
        Expiration: { N: '0' },
      })
      const own = { pk: { S: 'stowage/overflow' }, sk: { S: 'stowage/overflow' }, OverflowId: { S: id } }
      for (const Item of [own, pointing(kept)])
        await tables.real().send(new PutItemCommand({ TableName: table, Item }))
      for (const name of [kept, orphan]) await overflow.put(key(name), large(1))
      const folder = { under: key(`/${table}/${id}`) }

      await store.collectGarbage()
      expect([await keysOf(overflow, folder), isLarge(await store.get(k), 1)]).toEqual([[kept], true])

      await store.put(k, large(2))
      const written = (await keysOf(overflow, folder)).filter((name) => name !== kept)
      expect(written).toEqual([expect.stringMatching(/\/\d{13}-[0-9a-f]{24}$/)])
      expect(new Set(await items())).toEqual(new Set([own, pointing(written[0])]))
    })

    it('serves large values through every call, and collects only the overwritten and deleted ones', async () => {
      const { store, stored, items, overflow } = await withOverflow()
      await store.put(k, large(1))
      await all(
        store.putMany([{ key: k, value: large(2) }, { key: key('/a/c'), value: large(3) }, ...pairs(1, 'a')]),
      )
      expect([
        await store.compareAndSwap(k, large(1), large(4)),
        await store.compareAndSwap(k, large(2), large(5)),
      ]).toEqual([false, true])
      await store.setTtl(k, 3_600_000)
      await store.delete(key('/a/c'))
      expect(await stored()).toBe(4)
      await store.collectGarbage()
      expect([
        await stored(),
        (await items()).filter((item) => !item.OverflowId).length,
        await overflow.has(key('/not-ours')),
      ]).toEqual([1, 2, true])
      const [small, big] = await all(store.query({ prefix: '/a' }))
      expect([
        text(small.value),
        isLarge(big.value, 5),
        isLarge(await store.get(k), 5),
        await store.getSize(k),
      ]).toEqual(['0', true, true, 500_000])
    })

    it.each(['the claim', 'the value', 'the pointer'])(
      'keeps the old value when a writer dies before storing %s',
      async (step) => {
        const { store, spy, overflow, second, stored, items } = await withOverflow()
        await store.put(k, large(1))
        const died = new Promise((resolve) => {
          const die = () => new Promise(() => resolve())
          if (step === 'the value') overflow.put = die
          else spy.intercept(step === 'the claim' ? /PutItem/ : /Transact/, die)
        })
        store.put(k, large(2))
        await died
        await second().collectGarbage()
        expect([await stored(), await keysOf(second())]).toEqual([step === 'the pointer' ? 2 : 1, ['/a/b']])
        await second({ overflowGrace: 0 }).collectGarbage()
        expect([await stored(), isLarge(await second().get(k), 1)]).toEqual([1, true])
        // A claim with no value is left for DynamoDB to expire.
        expect(
          (await items())
            .filter((item) => !item.DSKey && !item.OverflowId)
            .map((item) => Number(item.Expiration.N) > 0),
        ).toEqual(step === 'the value' ? [true] : [])
      },
    )

    it('fails a writer that paused until its value was collected, rather than store a dangling pointer', async () => {
      const { store, spy, second } = await withOverflow()
      await store.put(k, large(1))
      spy.intercept(/Transact/, (_, send) =>
        second({ overflowGrace: 0 })
          .collectGarbage()
          .then(() => send()),
      )
      await expect(store.put(k, large(2))).rejects.toThrow(/collected as garbage/)
      expect(isLarge(await store.get(k), 1)).toBe(true)
    })

    it('keeps a value whose pointer was stored although the writer saw a failure', async () => {
      const { store, spy } = await withOverflow()
      spy.intercept(/Transact/, (_, send) => send().then(() => Promise.reject(new Error('timed out'))), 1)
      await expect(store.put(k, large(1))).rejects.toThrow(/timed out/)
      await store.collectGarbage()
      expect(isLarge(await store.get(k), 1)).toBe(true)
    })

    it('follows an overwrite that happens, and is collected, in the middle of a read', async () => {
      const { store, spy, second } = await withOverflow()
      await store.put(k, large(1))
      const overwrite = async (_, send) => {
        const reply = await send()
        await second().put(k, large(2))
        await second().collectGarbage()
        return reply
      }
      spy.intercept(/GetItem/, overwrite, 1)
      expect(isLarge(await store.get(k), 2)).toBe(true)
    })

    it('always reads a whole value while writers and collectors race', async () => {
      const { store, second, stored } = await withOverflow()
      await store.put(k, large(0))
      const repeat = async (step) => {
        for (let round = 0; round < 15; round++) await step(round)
      }
      const [a, b, collector] = [second(), second(), second()]
      await Promise.all([
        repeat((round) => a.put(k, large(round))),
        repeat((round) => b.put(k, large(100 + round))),
        repeat(() => collector.collectGarbage()),
        repeat(async () => expect(await store.get(k)).toSatisfy((value) => isLarge(value, value[0]))),
      ])
      await store.collectGarbage()
      expect([await stored(), await store.getSize(k)]).toEqual([1, 500_000])
    })

    it('leaves alone the values of a table of the same name in another region', async () => {
      const { store, table, overflow } = await withOverflow()
      await store.put(k, large(1))
      const west = new DynamoDBClient({ ...clientConfig(tables.server.endpoint), region: 'us-west-2' })
      onTestFinished(() => west.destroy())
      await createDynamoDbTable(west, table)
      await new DynamoDbDatastore(west, table, { overflow, overflowGrace: 0 }).collectGarbage()
      expect(isLarge(await store.get(k), 1)).toBe(true)
    })

    it('keeps its claim until the pointer is stored, and names the key when the overflow store fails', async () => {
      const { store, spy, overflow } = await withOverflow()
      await store.put(k, large(1))
      expect(spy.names.slice(-3)).toEqual(['PutItem', 'TransactWriteItems', 'DeleteItem'])
      overflow.put = () => Promise.reject(new Error('no bucket'))
      expect(await errorOf(all(store.putMany([...pairs(1), { key: k, value: large(2) }])))).toMatchObject({
        keys: [k],
      })
    })

    it('reports a value that it cannot reach as a failure, not as absent or empty', async () => {
      const { store, second } = await withOverflow()
      await store.put(k, large(1))
      await expect(second({ overflow: undefined }).get(k)).rejects.toMatchObject({
        code: 'ERR_GET_FAILED',
        message: expect.stringMatching(/overflow is not set/),
      })
      await expect(second({ overflow: new MemoryDatastore() }).get(k)).rejects.toMatchObject({
        code: 'ERR_GET_FAILED',
      })
    })
  })

  describe('open and createDynamoDbTable', () => {
    describe.each(['may', 'may not'])('for a role that %s describe the table', (may) => {
      const open = (table, options) => {
        const spy = new SpyClient(tables.real())
        if (may === 'may not') spy.fail(/Describe/, 'AccessDeniedException')
        return new DynamoDbDatastore(spy, table, options).open()
      }

      it('explains a missing table and other keys, and accepts the right ones', async () => {
        const { table } = await tables.make(SORTED)
        await expect(open('absent')).rejects.toThrow(/no DynamoDB table "absent".*createDynamoDbTable/)
        const found = may === 'may' ? 'partition key "pk" (S), sort key "sk" (S)' : 'other keys'
        await expect(open(table)).rejects.toThrow(
          `has ${found}, but the options say partition key "DSKey" (S), no sort key`,
        )
        await open(table, SORTED)
      })
    })

    it('passes on any other failure', async () => {
      const { store, spy } = await tables.make()
      spy.fail(/Describe/, 'UnrecognizedClientException')
      await expect(store.open()).rejects.toMatchObject({
        code: 'ERR_OPEN_FAILED',
        cause: { name: 'UnrecognizedClientException' },
      })
    })

    it('switches expiry on, can be repeated, and refuses a table with other keys', async () => {
      const { table } = await tables.make(SORTED)
      await createDynamoDbTable(tables.real(), table, SORTED)
      const { TimeToLiveDescription } = await tables
        .real()
        .send(new DescribeTimeToLiveCommand({ TableName: table }))
      expect(TimeToLiveDescription).toEqual({ TimeToLiveStatus: 'ENABLED', AttributeName: 'Expiration' })
      await expect(createDynamoDbTable(tables.real(), table)).rejects.toThrow(/but the options say/)
    })

    it('succeeds for two callers at once, who both find expiry off', async () => {
      const [table, spy] = [uniqueName(), new SpyClient(tables.real())]
      let previous = Promise.resolve()
      spy.intercept(/UpdateTimeToLive/, async (_, send) => {
        while (spy.named('UpdateTimeToLive').length < 2) await sleep(10)
        // One after the other, since DynamoDB Local may accept both of two updates that overlap.
        previous = previous.then(() => send())
        return previous
      })
      await Promise.all([createDynamoDbTable(spy, table), createDynamoDbTable(spy, table)])
      expect(spy.named('UpdateTimeToLive').filter(({ output }) => output)).toHaveLength(1)
    })

    it('fails if expiry stays off', async () => {
      const spy = new SpyClient(tables.real())
      spy.fail(/UpdateTimeToLive/, 'ValidationException')
      await expect(createDynamoDbTable(spy, uniqueName())).rejects.toThrow(/injected ValidationException/)
    })

    it.each([
      { sortKey: 'Value' },
      { sortKey: 'DSKey' },
      { scanSegments: 0 },
      { partitionkey: 'x' },
      { overflow: 's3' },
    ])('refuses the options %j', (options) => {
      expect(() => new DynamoDbDatastore(tables.real(), 'table', options)).toThrow(
        expect.objectContaining({ code: 'ERR_INVALID_PARAMETERS' }),
      )
    })
  })
})
