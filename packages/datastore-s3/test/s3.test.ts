import { once } from 'node:events'
import { createServer } from 'node:http'
import { CreateBucketCommand, ListObjectsV2Command, PutObjectCommand, S3Client } from '@aws-sdk/client-s3'
import { CachedDatastore } from '@stowage/datastore-core'
import { byKey } from '@stowage/interface-datastore'
import { afterAll, describe, expect, it, onTestFinished } from 'vitest'
import { clientConfig, S3, SpyClient, uniqueName, useS3 } from '../../../testing/aws.js'
import { conformanceOfVariants } from '../../../testing/conformance.js'
import { all, bytes, errorOf, fill, key, keysOf } from '../../../testing/data.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { S3Datastore } from '../src/index.js'
import { SPY_HOOKS } from './spy-hooks.js'

const conformance = conformanceOfVariants(8)

const paths = (count) => Array.from({ length: count }, (_, n) => `/${10_000 + n}`)

describeWithProgram('S3Datastore', S3, () => {
  const server = useS3()
  let client = null
  afterAll(() => client?.destroy())

  async function make(options) {
    client ??= new S3Client(clientConfig(server.endpoint))
    const [Bucket, spy] = [uniqueName(), new SpyClient(client)]
    await client.send(new CreateBucketCommand({ Bucket }))
    return {
      Bucket,
      spy,
      store: new S3Datastore(spy, Bucket, options),
      another: () => new S3Datastore(spy, Bucket, options),
      plant: (...names) =>
        Promise.all(names.map((name) => client.send(new PutObjectCommand({ Bucket, Key: name, Body: 'x' })))),
      objects: async () =>
        (await client.send(new ListObjectsV2Command({ Bucket }))).Contents.map((object) => object.Key),
    }
  }

  for (const prefix of ['', 'ipfs/blöcks']) {
    conformance(`the prefix "${prefix}"`, {
      abilities: { diskUsage: true },
      async setup() {
        const { store, spy, plant, another } = await make({ prefix })
        if (prefix !== '') await plant('ipfs/blöcks2/a', 'ipfs/a')
        return Object.assign(store, { spy, another })
      },
      ...SPY_HOOKS,
    })
  }

  it('names objects by path beneath the prefix, and passes over those that no key leads to', async () => {
    const { store, plant, objects } = await make({ prefix: '/r/' })
    await plant('r/a b')
    await fill(store, '/CIQ', '/a/b c', '/../x')
    expect(await objects()).toEqual(['r/%2E%2E/x', 'r/CIQ', 'r/a b', 'r/a/b%20c'])
    expect(await keysOf(store)).toEqual(['/../x', '/CIQ', '/a/b c'])
  })

  it('puts a key and one beneath it with no further request, on a server that has no folders', async () => {
    const { Bucket } = await make()
    const [own, sent] = [new S3Client(clientConfig(server.endpoint)), []]
    onTestFinished(() => own.destroy())
    const store = new S3Datastore(own, Bucket)
    await store.open()
    own.middlewareStack.add((next, { commandName }) => (request) => {
      sent.push(commandName)
      return next(request)
    })
    await fill(store, '/a', '/a/b', '/a.versions/b')
    expect(sent).toEqual(Array(3).fill('PutObjectCommand'))
  })

  it('lists past one page, and deletes a thousand at a time within its prefix alone', async () => {
    const { store, spy, plant, objects } = await make({ prefix: 'r', concurrency: 8 })
    await plant('10000', 'r2/10000')
    await fill(store, ...paths(1001))
    expect([await keysOf(store), spy.mostInFlight]).toEqual([paths(1001), 8])
    expect(await keysOf(store, { offset: 999, limit: 2 })).toHaveLength(2)

    spy.requests = []
    expect(await keysOf(store, { prefix: '/1012' })).toHaveLength(10)
    expect(spy.requests.map(({ output }) => output.Contents.length)).toEqual([10])

    const batch = store.batch()
    for (const path of paths(1001)) batch.delete(key(path))
    await batch.commit()
    expect(spy.named('DeleteObjects').map(({ input }) => input.Delete.Objects.length)).toEqual([1000, 1])
    expect([await keysOf(store), await objects()]).toEqual([[], ['10000', 'r2/10000']])
  })

  it.each(['data--usw2-az1--x-s3', 'point--usw2-az1--xa-s3'])(
    'asks the directory bucket %s for whole folders only, and takes its unsorted listing',
    async (name) => {
      const { Bucket, spy } = await make()
      spy.intercept(/./, async (input, send) => {
        if (/[^/]$/.test(input.Prefix ?? '')) throw new Error('The prefix must end in a delimiter.')
        const output = await send({ ...input, Bucket })
        output.Contents?.reverse()
        return output
      })
      const store = await fill(new S3Datastore(spy, name), '/a/ba', '/a/bb', '/a/c', '/ab', '/b')
      spy.requests = []
      const listed = async (query) => (await all(store.queryKeys({ orders: [byKey], ...query }))).map(String)
      expect(await listed({ prefix: '/a/b' })).toEqual(['/a/ba', '/a/bb'])
      expect(await listed({ prefix: '/a', offset: 2, limit: 2 })).toEqual(['/a/c', '/ab'])
      expect(await keysOf(store, { prefix: '/ab', limit: 1 })).toEqual(['/ab'])
      expect(spy.named('ListObjectsV2').at(0).input.Prefix).toBe('a/')
    },
  )

  it('goes on after an empty page', async () => {
    const { store, spy } = await make()
    await fill(store, ...paths(5))
    let pages = 0
    spy.intercept(/List/, (input, send) => {
      const isEmpty = input.ContinuationToken && pages++ % 2 === 0
      return isEmpty
        ? { IsTruncated: true, NextContinuationToken: input.ContinuationToken }
        : send({ ...input, MaxKeys: 2 })
    })
    expect(await keysOf(store)).toEqual(paths(5))
  })

  it('names the keys that a batch could not delete or put', async () => {
    const { store, spy } = await make({ prefix: 'r', concurrency: 1 })
    spy.intercept(/DeleteObjects/, () => ({ Errors: [{ Key: 'r/b', Code: 'AccessDenied', Message: 'no' }] }))
    expect(await errorOf(all(store.deleteMany([key('/a'), key('/b')])))).toMatchObject({
      code: 'ERR_DELETE_FAILED',
      keys: [key('/b')],
    })
    spy.intercept(/PutObject/, (_, send) => send(), 1)
    spy.fail(/PutObject/, 'SlowDown', 1)
    expect(await errorOf(fill(store, '/a', '/b', '/c'))).toMatchObject({
      code: 'ERR_PUT_FAILED',
      keys: [key('/b'), key('/c')],
    })
    expect(await keysOf(store)).toEqual(['/a'])
  })

  it('never takes a missing bucket for a missing key', async () => {
    await make()
    const store = new S3Datastore(client, 'absent-bucket')
    await expect(store.has(key('/a'))).rejects.toMatchObject({ code: 'ERR_HAS_FAILED' })
    await expect(store.get(key('/a'))).rejects.toMatchObject({ code: 'ERR_GET_FAILED' })
    await expect(store.open()).rejects.toThrow(/no S3 bucket "absent-bucket"/)
  })

  it('under a cache asks once for a missing key, however often it is wanted, and sees its put', async () => {
    const { store, spy } = await make()
    const cached = new CachedDatastore(store)
    for (let n = 0; n < 500; n++)
      expect(await Promise.all([cached.has(key('/a')), cached.has(key('/a'))])).toEqual([false, false])
    await cached.put(key('/a'), bytes('x'))
    expect([await cached.has(key('/a')), spy.named('HeadObject').length]).toEqual([true, 1])
  })
})

describe('answers from the server', () => {
  async function answering(respond, options, maxAttempts = 1) {
    const server = createServer(respond).listen(0, '127.0.0.1')
    await once(server, 'listening')
    const client = new S3Client({
      ...clientConfig(`http://127.0.0.1:${server.address().port}`),
      maxAttempts,
    })
    onTestFinished(() => {
      client.destroy()
      server.close()
    })
    return new S3Datastore(client, 'bucket', options)
  }
  const error =
    (status, code, { onListing = false } = {}) =>
    (request, response) => {
      if (request.url.includes('list-type') && !onListing)
        response.end('<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>')
      else response.writeHead(status).end(`<Error><Code>${code}</Code></Error>`)
    }
  const outcomes = (store) =>
    Promise.all(
      [store.get(key('/a')), store.getSize(key('/a')), store.has(key('/a'))].map((call) =>
        call.catch(({ code }) => code),
      ),
    )
  const ABSENT = ['ERR_NOT_FOUND', 'ERR_NOT_FOUND', false]
  const FAILED = ['ERR_GET_FAILED', 'ERR_GET_FAILED', 'ERR_HAS_FAILED']

  it.each([
    [404, 'NoSuchKey', {}, ABSENT],
    [403, 'AccessDenied', {}, FAILED],
    [500, 'InternalError', {}, FAILED],
    [403, 'AccessDenied', { forbiddenMeansAbsent: true }, ABSENT],
    [500, 'InternalError', { forbiddenMeansAbsent: true }, FAILED],
  ])('%i %s with %j', async (status, code, options, expected) => {
    expect(await outcomes(await answering(error(status, code), options))).toEqual(expected)
  })

  it('opens for a role that may not list, but takes wrong credentials for a failure even with the opt-in', async () => {
    const options = { forbiddenMeansAbsent: true }
    await (await answering(error(403, 'AccessDenied', { onListing: true }), options)).open()
    const store = await answering(error(403, 'InvalidAccessKeyId', { onListing: true }), options)
    await expect(store.open()).rejects.toMatchObject({ code: 'ERR_OPEN_FAILED' })
    expect(await outcomes(store)).toEqual(FAILED)
  })

  it.each([
    [404, ''],
    [404, '404 page not found'],
    [502, '<html><body>Bad Gateway</body></html>'],
  ])('names the status and the endpoint when open gets %i %j', async (status, body) => {
    const store = await answering((_, response) => response.writeHead(status).end(body))
    expect(await errorOf(store.open())).toMatchObject({
      code: 'ERR_OPEN_FAILED',
      message: expect.stringMatching(`answered ${status}, but not as S3 does. Check the client's endpoint`),
    })
  })

  it('does not let the client resend a put that was aborted meanwhile', async () => {
    const controller = new AbortController()
    let requests = 0
    const fail = (request, response) => {
      requests++
      controller.abort()
      request.resume().on('end', () => error(500, 'InternalError')(request, response))
    }
    const store = await answering(fail, {}, 3)
    await expect(store.put(key('/a'), bytes('x'), controller)).rejects.toMatchObject({ name: 'AbortError' })
    await store.close()
    expect(requests).toBe(1)
  })

  it('does not give half of an object', async () => {
    const store = await answering((_, response) =>
      response.writeHead(200, { 'content-length': 100 }).write('half', () => response.destroy()),
    )
    await expect(store.get(key('/a'))).rejects.toMatchObject({ code: 'ERR_GET_FAILED' })
  })
})
