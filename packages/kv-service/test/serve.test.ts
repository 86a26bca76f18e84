import { request } from 'node:http'
import { MemoryDatastore, PartitionedDatastore } from '@stowage/datastore-core'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { HttpClient, jsonIn } from '@stowage/http/internal'
import { UnknownOutcomeError } from '@stowage/interface-datastore'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { serverCertificate } from '../../../testing/certificates.js'
import { errorOf, gate, keysOf, systemError } from '../../../testing/data.js'
import { describeWithEtcd, relayTo, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { serve } from '../src/index.js'
import { LocalLocks } from '../src/local-locks.js'
import { listed, served } from './service.js'

const KEY = '/v1/storage/key'
const TOKEN = 'a-token-of-some-length'
/** A ttl that no test outlasts. */
const HOUR = 3_600_000
const level = () => new LevelDatastore(tempFolder(), { sync: false })

/** `start` gives two ways to the same keys: two servers where the store allows that. */
function behavesAlike(start) {
  it('stores, reads and deletes any bytes, and tells an empty value from none', async () => {
    const [http, other] = await start()
    expect(await http(`GET ${KEY}/a/b`)).toMatchObject({ status: 204, text: '' })
    for (const type of [
      'application/json',
      'application/x-www-form-urlencoded',
      'text/plain; charset=latin1',
      'no',
    ]) {
      expect(await http(`POST ${KEY}/a/b`, `{é ${type}`, { 'content-type': type })).toMatchObject({
        status: 200,
        json: { key: '/a/b' },
      })
      expect(await other(`GET ${KEY}/a%2Fb`)).toMatchObject({ status: 200, text: `{é ${type}` })
    }
    await other(`PUT ${KEY}/a/b`)
    expect(await http(`GET ${KEY}/a/b`)).toMatchObject({ status: 200, text: '' })
    expect([(await http(`DELETE ${KEY}/a/b`)).status, (await http(`GET ${KEY}/a/b`)).status]).toEqual([
      200, 204,
    ])
  })

  it('lists in pages, with a URL that reaches each key through any client', async () => {
    const [http] = await start()
    const ends = ['%00', '..', '//a', '%25', 'a', 'a%20b+c%3F%23', 'a/../b', 'a/b', '%C3%A9', '%FE', '%FF']
    for (const end of ends) await http(`POST ${KEY}/${end}`, end)
    const items = await listed(http, '/v1/storage/keys?limit=2&values')
    expect(items.map(({ value }) => atob(value)).sort()).toEqual(ends.toSorted())
    for (const { url, value } of items) expect(await (await fetch(http.url + url)).text()).toBe(atob(value))
    expect(await listed(http, '/v1/storage/keys?prefix=a/&limit=1')).toEqual([
      { key: '/a/../b', url: `${KEY}/%2Fa%2F..%2Fb` },
      { key: '/a/b', url: `${KEY}/a/b` },
    ])
  })

  it('loses no update among conditional writers', async () => {
    const servers = await start()
    const create = (http) => http(`POST ${KEY}/n`, '0', { 'if-none-match': '*' })
    expect((await Promise.all(servers.map(create))).map(({ status }) => status).sort()).toEqual([200, 412])
    const count = async (http) => {
      for (let done = 0; done < 5; ) {
        const { text, headers } = await http(`GET ${KEY}/n`)
        if ((await http(`POST ${KEY}/n`, `${Number(text) + 1}`, { 'if-match': headers.etag })).status === 200)
          done++
      }
    }
    await Promise.all([...servers, ...servers].map(count))
    const [http] = servers
    const { text, headers } = await http(`GET ${KEY}/n`)
    expect(text).toBe('20')
    const statuses = []
    for (const tag of ['"0"', '', `"0", ${headers.etag.slice(1, -1)}`, '*'])
      statuses.push((await http(`DELETE ${KEY}/n`, undefined, { 'if-match': tag })).status)
    expect(statuses).toEqual([412, 400, 200, 412])
  })

  it('hands a lock on when its lease ends, and then refuses the old token', async () => {
    const [http, other] = await start()
    const first = (await http(`POST /v1/locks/a%2Fb?ttl=${HOUR}`)).json.token
    const write = async (token) =>
      (await other(`POST ${KEY}/a?lock=a/b&token=${token}`, `${token}`)).json.code
    expect(await other('POST /v1/locks/a%2Fb?shared&wait=50')).toMatchObject({
      status: 409,
      json: { code: 'ERR_LOCK_EXISTS' },
    })
    expect([await write(first), (await other(`PUT /v1/locks/a%2Fb/${first}`)).status]).toEqual([
      undefined,
      200,
    ])
    await http(`DELETE /v1/locks/a%2Fb/${first}`)

    const { token } = (await http('POST /v1/locks/a%2Fb?ttl=2000')).json
    // A renewed lease ends too. On a slow machine, this one may have ended already.
    await other(`PUT /v1/locks/a%2Fb/${token}`)
    const next = (await other(`POST /v1/locks/a%2Fb?wait=30000&ttl=${HOUR}`)).json.token
    expect([next > token, await write(next), await write(token)]).toEqual([
      true,
      undefined,
      'ERR_STALE_TOKEN',
    ])
    expect((await http(`PUT /v1/locks/a%2Fb/${token}`)).status).toBe(409)
    await http(`DELETE /v1/locks/a%2Fb/${token}`)
    expect((await http(`GET /v1/locks/a%2Fb/${next}`)).json).toEqual({ held: true })
    await http(`DELETE /v1/locks/a%2Fb/${next}`)
    const readers = await Promise.all([http, other].map((server) => server('POST /v1/locks/a%2Fb?shared')))
    expect([...readers.map(({ status }) => status), (await http(`GET ${KEY}/a`)).text]).toEqual([
      200,
      200,
      `${next}`,
    ])
  })
}

describe.each([
  ['LevelDB', level],
  ['a history', () => new HistoryDatastore(level())],
  ['partitions', () => new PartitionedDatastore({ a: level(), b: level() })],
])('a service on %s', (_, make) => {
  behavesAlike(async () => Array(2).fill(await served({ store: make() })))
})

describeWithEtcd('two services on etcd', () => {
  const etcd = useEtcd()
  const start = (prefix = uniquePrefix()) =>
    Promise.all([0, 1].map(() => served({ store: new EtcdDatastore(etcd.endpoints, { prefix }) })))
  behavesAlike(start)

  it('does not serve a history as plain keys', async () => {
    const prefix = uniquePrefix()
    const store = new EtcdDatastore(etcd.endpoints, { prefix })
    await (await served({ store: new HistoryDatastore(store) })).close()
    expect((await errorOf(served({ store }))).message).toMatch(/holds a history/)
  })

  it('lets a key expire', async () => {
    const [http, other] = await start()
    await http(`POST ${KEY}/lasting?ttl=${HOUR}`, 'a')
    expect((await http(`POST ${KEY}/a?ttl=1000`, 'a')).status).toBe(200)
    await expect.poll(async () => (await other(`GET ${KEY}/a`)).status).toBe(204)
    expect((await other(`GET ${KEY}/lasting`)).status).toBe(200)
  })

  it('is unhealthy without etcd, and never calls a key missing then', async () => {
    const relay = await relayTo(etcd.members[0])
    const http = await served({ store: new EtcdDatastore(relay.url, { timeout: 1000 }) })
    const statuses = () =>
      Promise.all(['/health', `${KEY}/a`].map(async (path) => (await http(`GET ${path}`)).status))
    relay.passes = () => 'cut'
    expect(await statuses()).toEqual([503, 503])
    relay.passes = () => true
    await expect.poll(statuses).toEqual([200, 204])
  })
})

it('serves branches, past values and pruning', async () => {
  const http = await served({ store: new HistoryDatastore(level()) })
  for (const value of 'abc') await http(`POST ${KEY}/k`, value)
  await http(`DELETE ${KEY}/k`)
  await http(`POST ${KEY}/k?branch=draft`, 'd')
  const versions = await listed(http, '/v1/storage/history/k?limit=1')
  expect(versions.map(({ value }) => value && atob(value))).toEqual([null, 'c', 'b', 'a'])
  expect(await listed(http, '/v1/storage/branches/k?limit=1')).toEqual([
    { branch: 'draft' },
    { branch: 'main' },
  ])
  expect((await http(`GET ${KEY}/k?at=${versions[2].version}`)).text).toBe('b')
  expect((await http(`GET ${KEY}/k?branch=draft&at=2999-01-01T00:00:00+01:00`)).text).toBe('d')
  for (const at of ['2030-02-30T00:00Z', '2030-01-01T00:00', 'now', Date.now()])
    expect((await http(`GET ${KEY}/k?at=${at}`)).status).toBe(400)
  expect((await http('POST /v1/storage/prune?keep=2')).json).toEqual({ removed: 2 })
  expect((await http(`GET /v1/storage/keys?at=${versions[2].version}`)).status).toBe(410)
})

describe('a request', () => {
  it.each([
    [`POST ${KEY}/`, 400, /without a key/],
    [`POST ${KEY}/100%`, 400, /%25/],
    [`POST ${KEY}/a?lock=a&tokn=1`, 400, /no parameter "tokn"/],
    [`POST ${KEY}/a?lock=a`, 400, /both lock and token/],
    [`POST ${KEY}/a?ttl=5000`, 400, /no expiry/],
    [`POST ${KEY}/a?branch=b`, 400, /no history/],
    ['GET /v1/storage/keys?limit=0', 400, /from 1 to 10000/],
    ['POST /v1/locks/a?ttl=5', 400, /from 1000/],
    ['GET /v1/locks/a/b', 400, /whole number/],
    ['PUT /v1/partitions/a', 400, /no partitions/],
    ['GET /v2', 404, /no GET "\/v2"/],
  ])('%s is refused', async (line, status, message) => {
    const store = level()
    expect(await (await served({ store }))(line)).toMatchObject({
      status,
      json: { error: expect.stringMatching(message) },
    })
    expect(await keysOf(store)).toEqual([])
  })

  it('is refused past the limit on its body, with or without a length', async () => {
    const http = await served({ store: level(), maxBodyBytes: 1000 })
    for (const headers of [{}, { 'transfer-encoding': 'chunked' }])
      expect(await http(`POST ${KEY}/a`, 'x'.repeat(1001), headers)).toMatchObject({
        status: 413,
        json: { code: 'ERR_LIMIT_EXCEEDED' },
      })
    expect([
      (await http(`GET ${KEY}/a`)).status,
      (await http(`POST ${KEY}/a`, 'x'.repeat(1000))).status,
    ]).toEqual([204, 200])
  })

  it('learns whether a write has failed or may have been made, and so do the log and the metrics', async () => {
    const [store, onError] = [new MemoryDatastore(), vi.fn()]
    const http = await served({ store, onError })
    vi.spyOn(store, '_put')
      .mockRejectedValueOnce(systemError('EIO'))
      .mockRejectedValueOnce(new UnknownOutcomeError('lost'))
    for (const status of [503, 504, 200]) expect((await http(`POST ${KEY}/secret`, 'a')).status).toBe(status)
    expect(onError.mock.calls.map(([{ code }]) => code)).toEqual(['ERR_PUT_FAILED', 'ERR_UNKNOWN_OUTCOME'])
    const { text } = await http('GET /metrics')
    expect(text).toContain(
      `stowage_http_request_duration_seconds_count{method="POST",route="${KEY}/*",status="504"} 1`,
    )
    expect(text).toMatch(/^stowage_store_bytes \d+$/m)
    expect(text).not.toContain('secret')
  })
})

describe('access', () => {
  it('needs a token off loopback, before anything is opened', async () => {
    const store = new MemoryDatastore()
    const open = vi.spyOn(store, 'open')
    for (const listen of ['0.0.0.0:0', '[::]:0'])
      expect((await errorOf(serve({ store, listen }))).message).toMatch(/needs a token/)
    expect((await errorOf(serve({ store, token: 'short' }))).message).toMatch(/16 or more/)
    expect(open).not.toHaveBeenCalled()
  })

  it('with a token is open only to those who send it, but for health', async () => {
    const http = await served({ store: level(), token: TOKEN })
    const statusOf = async (path, authorization) =>
      (await http(`GET ${path}`, undefined, authorization && { authorization })).status
    for (const path of [`${KEY}/a`, '/metrics', '/v1/locks/a/1', '/nowhere', '/health/'])
      expect([await statusOf(path), await statusOf(path, `Bearer ${TOKEN}x`)]).toEqual([401, 401])
    for (const right of [`Bearer ${TOKEN}`, `Basic ${btoa(`me:${TOKEN}`)}`])
      expect(await statusOf('/metrics', right)).toBe(200)
    expect(await statusOf('/health')).toBe(200)
  })

  it('without one is closed to web pages', async () => {
    const http = await served({ store: level() })
    for (const headers of [{ origin: 'http://page.test' }, { host: 'page.test:7070' }])
      expect((await http(`POST ${KEY}/a`, 'a', headers)).status).toBe(403)
    expect((await http(`GET ${KEY}/a`, undefined, { host: 'localhost:7070' })).status).toBe(204)
  })
})

describe('TLS', () => {
  it('is spoken at the URL of the service', async () => {
    const { ca, cert, key } = await serverCertificate(tempFolder())
    const { url } = await served({ store: level(), tls: { cert, key: String(key) } })
    expect(url).toMatch(/^https:/)
    expect(await jsonIn(await new HttpClient({ ca }).send(new URL(url), '/health', {}))).toEqual({
      healthy: true,
    })
  })

  it('is checked before anything is opened, and never left out in silence', async () => {
    const [{ ca, cert, key }, store] = [await serverCertificate(tempFolder()), new MemoryDatastore()]
    const open = vi.spyOn(store, 'open')
    for (const [tls, message] of [
      [{ cert: 'server.pem', key: 'server.key' }, /tls.cert has no certificate in PEM/],
      [{ cert: ca, key }, /is not that of the first certificate/],
      [{ cert, key, ca }, /"ca"/],
      [{}, /tls.cert to be text/],
      [null, /tls/],
      ['', /tls/],
    ])
      expect((await errorOf(serve({ store, listen: '0', tls }))).message).toMatch(message)
    expect(open).not.toHaveBeenCalled()
  })
})

describe('locks without etcd', () => {
  it('outlast a restart, and so does the order of tokens', async () => {
    const options = { store: level(), lockStore: level() }
    const first = await served(options)
    const [held, freed] = [
      (await first(`POST /v1/locks/held?ttl=${HOUR}`)).json,
      (await first('POST /v1/locks/freed')).json,
    ]
    await first(`DELETE /v1/locks/freed/${freed.token}`)
    await first.close()
    const http = await served(options)
    expect([
      (await http('POST /v1/locks/held')).status,
      (await http(`GET /v1/locks/held/${held.token}`)).json.held,
    ]).toEqual([409, true])
    expect((await http('POST /v1/locks/freed')).json.token).toBe(freed.token + 1)
  })

  it('are not handed on under a write that they guard', async () => {
    const [store, begun, stalled] = [new MemoryDatastore(), gate(), gate()]
    const http = await served({ store })
    vi.spyOn(store, '_put').mockImplementation(() => begun.open() ?? stalled.opened)
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    onTestFinished(() => void vi.useRealTimers())
    const { token } = (await http('POST /v1/locks/a?ttl=1000')).json
    const write = http(`POST ${KEY}/a?lock=a&token=${token}`, 'a')
    await begun.opened
    vi.advanceTimersByTime(1000)
    expect((await http(`GET /v1/locks/a/${token}`)).json).toEqual({ held: false })
    expect((await http('POST /v1/locks/a')).status).toBe(409)
    stalled.open()
    expect([(await write).status, (await http('POST /v1/locks/a')).status]).toEqual([200, 200])
  })
})

describe('closing', () => {
  it('finishes a write that is arriving, ends a wait for a lock, and frees the store', async () => {
    const store = level()
    const http = await served({ store })
    await http(`POST /v1/locks/a?ttl=${HOUR}`)
    const acquire = vi.spyOn(LocalLocks.prototype, 'acquire')
    onTestFinished(() => acquire.mockRestore())
    const waiter = http('POST /v1/locks/a?wait=300000')
    const upload = request(`${http.url}${KEY}/a`, { method: 'POST', headers: { expect: '100-continue' } })
    const answered = new Promise((resolve) =>
      upload.on('response', (response) => resolve(response.resume().statusCode)),
    )
    await new Promise((resolve) => upload.on('continue', resolve))
    await expect.poll(() => acquire.mock.calls).toHaveLength(1)
    const closed = http.close()
    expect((await waiter).json.error).toMatch(/shutting down/)
    upload.end('a')
    await closed
    expect([await answered, (await errorOf(keysOf(store))).code]).toEqual([200, 'ERR_NOT_OPEN'])
    await store.open()
    expect(await keysOf(store)).toEqual(['/a'])
    await store.close()
  })

  it('is done for a service whose port is taken', async () => {
    const [{ url }, store] = [await served({ store: level() }), level()]
    expect((await errorOf(serve({ store, listen: new URL(url).host }))).message).toMatch(/port is in use/)
    expect(await errorOf(keysOf(store))).toMatchObject({ code: 'ERR_NOT_OPEN' })
  })
})
