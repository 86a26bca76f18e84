import { once } from 'node:events'
import * as http from 'node:http'
import * as http2 from 'node:http2'
import * as https from 'node:https'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import { MemoryDatastore } from '@stowage/datastore-core'
import { unixfs } from '@stowage/unixfs'
import { describe, expect, it, onTestFinished } from 'vitest'
import { serverCertificate } from '../../../testing/certificates.js'
import { bytes } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { run } from '../../../testing/processes.js'
import { gateway } from '../src/index.js'
import { nodeListener } from '../src/node.js'

const MEBIBYTE = new Uint8Array(2 ** 20)

async function serving(protocol, handle, options) {
  const sockets = []
  const server = protocol.createServer(nodeListener(handle, options))
  await once(server.on('connection', (socket) => sockets.push(socket)).listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  return `http://127.0.0.1:${server.address().port}`
}

/** A handler whose bodies never end, with a record of each request. */
function endless() {
  const seen = []
  function handle(request) {
    const record = { request, pulls: 0, isCancelled: false }
    seen.push(record)
    const source = {
      pull(controller) {
        record.pulls++
        controller.enqueue(MEBIBYTE)
      },
      cancel() {
        record.isCancelled = true
      },
    }
    return new Response(new ReadableStream(source, { highWaterMark: 0 }))
  }
  return { seen, handle }
}

/** Gives `begun`, and then ends as `end` has it. */
const bodyThat = (end) =>
  new ReadableStream({ start: (body) => body.enqueue(bytes('begun')), pull: end }, { highWaterMark: 0 })
const failing = () => new Response(bodyThat((body) => body.error(new Error('damaged'))))

const curl = (...args) =>
  run('curl', ['-s', '--noproxy', '*', ...args]).then(
    ({ stdout }) => ({ code: 0, stdout }),
    ({ code, stdout }) => ({ code, stdout }),
  )

function sending(url, request) {
  const socket = connect(new URL(url).port, '127.0.0.1').on('error', () => {})
  onTestFinished(() => void socket.destroy())
  socket.write(request)
  return socket
}

describe.each([
  {
    name: 'HTTP/1.1',
    protocol: http,
    flag: '--http1.1',
    /** Asks, and reads nothing. */
    open: (url) => sending(url, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n'),
  },
  {
    name: 'HTTP/2',
    protocol: http2,
    flag: '--http2-prior-knowledge',
    open(url) {
      const session = http2.connect(url).on('error', () => {})
      onTestFinished(() => session.destroy())
      return session.request().on('error', () => {})
    },
  },
])('over $name', ({ protocol, flag, open }) => {
  it("passes on a request's method, URL, headers and body, and the response's status, headers and body", async () => {
    const url = await serving(protocol, async (request) => {
      const told = [request.method, request.url, request.headers.get('x-a'), await request.text()]
      const headers = [1, 2].map((n) => ['set-cookie', `c=${n}`])
      return new Response(told.join(' '), { status: 201, headers })
    })
    const { stdout } = await curl(flag, '-i', '-H', 'X-A: 1', '-H', 'X-A: 2', '-d', 'sent', `${url}//a%2Fb?c`)
    expect(stdout).toMatch(/^HTTP\S+ 201.*set-cookie: c=1\r\nset-cookie: c=2\r\n/s)
    expect(stdout.split('\r\n\r\n')[1]).toBe(`POST ${url}//a%2Fb?c 1, 2 sent`)
  })

  it('serves a gateway, whose authorize gets a standard request and may answer with its own response', async () => {
    const blocks = new MemoryDatastore()
    const { cid } = await unixfs(blocks).add('hello world')
    const authorize = (request) =>
      (request instanceof Request && request.headers.has('cookie')) ||
      new Response('Log in.', { status: 401 })
    const ask = [
      flag,
      '-w',
      ' %{http_code}',
      `${await serving(protocol, gateway(blocks, { authorize }))}/ipfs/${cid}`,
    ]
    expect((await curl(...ask)).stdout).toBe('Log in. 401')
    expect((await curl(...ask, '-b', 'a=1', '-r', '6-')).stdout).toBe('world 206')
  })

  it('sends a chunk of any size whole, and aborts no request that has been answered', async () => {
    const [long, signals] = ['0123456'.repeat(100_000), []]
    const url = await serving(protocol, ({ signal }) => signals.push(signal) && new Response(long))
    for (const _ of [1, 2]) expect(await curl(flag, url)).toEqual({ code: 0, stdout: long })
    expect(signals.map(({ aborted }) => aborted)).toEqual([false, false])
  })

  it.each([
    ['fails', failing],
    ['is too short', () => new Response('begun', { headers: { 'content-length': '6' } })],
    [
      'is too long',
      () =>
        new Response(
          bodyThat((body) => body.enqueue(MEBIBYTE)),
          { headers: { 'content-length': '6' } },
        ),
    ],
    ['is not bytes', () => new Response(bodyThat((body) => body.enqueue('text')))],
  ])('breaks off a body that %s', async (_, handle) => {
    // curl's codes for a partial file, and for an error of an HTTP/2 stream.
    expect([18, 92]).toContain((await curl(flag, await serving(protocol, handle))).code)
  })

  it('reads no further than a client does, and stops when it leaves', async () => {
    const { seen, handle } = endless()
    const url = await serving(protocol, (request) =>
      request.url.endsWith('/other') ? new Response('') : handle(request),
    )
    const client = open(url)
    await expect.poll(() => seen[0]?.pulls).toBeGreaterThan(0)
    for (let n = 0; n < 5; n++) await curl(flag, `${url}/other`)
    // The system's buffers take a few.
    expect(seen[0].pulls).toBeLessThan(32)
    client.destroy()
    await expect.poll(() => [seen[0].request.signal.aborted, seen[0].isCancelled]).toEqual([true, true])
  })

  it('cancels a response that comes after its client has left', async () => {
    const { seen, handle } = endless()
    const url = await serving(protocol, async (request) => {
      client.destroy()
      await once(request.signal, 'abort')
      return handle(request)
    })
    const client = open(url)
    await expect.poll(() => seen[0]).toMatchObject({ pulls: 0, isCancelled: true })
  })

  it('cuts off a client that stalls', async () => {
    const { seen, handle } = endless()
    open(await serving(protocol, handle, { stallTimeout: 50 }))
    await expect.poll(() => [seen[0]?.request.signal.aborted, seen[0]?.isCancelled]).toEqual([true, true])
  })

  it('reads no body for HEAD', async () => {
    const { seen, handle } = endless()
    expect((await curl(flag, '-I', await serving(protocol, handle))).stdout).toMatch(/^HTTP\S+ 200/)
    expect(seen).toMatchObject([{ pulls: 0, isCancelled: true }])
  })

  it('answers 500 if the handler rejects, and tells only onError why', async () => {
    const [errors, error] = [[], new Error('secret')]
    const url = await serving(protocol, () => Promise.reject(error), { onError: (one) => errors.push(one) })
    expect((await curl(flag, '-w', '%{http_code}', url)).stdout).toBe('The server has failed to answer.\n500')
    expect(errors).toEqual([error])
  })
})

it('aborts a HEAD request whose HTTP/2 client leaves', async () => {
  const signals = []
  const url = await serving(http2, ({ signal }) => new Promise(() => signals.push(signal)))
  const session = http2.connect(url)
  session.request({ ':method': 'HEAD' })
  await expect.poll(() => signals.length).toBe(1)
  session.destroy()
  await expect.poll(() => signals[0].aborted).toBe(true)
})

it('sends what came before a failure', async () => {
  expect(await curl(await serving(http, failing))).toEqual({ code: 18, stdout: 'begun' })
})

it('resets the connection of an HTTP/1.0 client, which has no other way to tell a broken body', async () => {
  expect((await curl('--http1.0', await serving(http, failing))).code).toBe(56)
})

it('resets the connection of an HTTP/1.0 client over TLS too', async () => {
  const { cert, key, caFile } = await serverCertificate(tempFolder())
  const url = await serving(
    { createServer: (listener) => https.createServer({ cert, key }, listener) },
    failing,
  )
  const { code } = await curl('--http1.0', '--no-alpn', '--cacert', caFile, url.replace('http', 'https'))
  expect(code).toBe(56)
})

it.each([
  ['GET /a\\ HTTP/1.0\r\nHost: [::1]:1', /^HTTP\/1.1 200.*\nhttp:\/\/\[::1\]:1\/a%5c$/s],
  ['GET http://b/c HTTP/1.0', /\nhttp:\/\/b\/c$/],
  ['GET /c HTTP/1.0', /\nhttp:\/\/localhost\/c$/],
  ['GET /c HTTP/1.0\r\nHost: a/other?', /^HTTP\/1.1 400/],
  ['GET /c HTTP/1.0\r\nHost: a:b', /^HTTP\/1.1 400/],
  ['OPTIONS * HTTP/1.0', /^HTTP\/1.1 400/],
  ['TRACE / HTTP/1.0', /^HTTP\/1.1 400/],
])('makes the URL of %j, or refuses it', async (request, answer) => {
  const url = await serving(http, (request) => new Response(request.url))
  expect(await text(sending(url, `${request}\r\n\r\n`))).toMatch(answer)
})

describe('pipelined requests', () => {
  const get = (n, more = '') => `GET /${n} HTTP/1.1\r\nHost: a\r\n${more}\r\n`

  it('are answered in turn', async () => {
    const url = await serving(http, (request) => new Response(request.url))
    const answers = await text(sending(url, get(1) + get(2) + get(3, 'Connection: close\r\n')))
    expect(answers.match(/http:\/\/a\/\d/g)).toEqual(['http://a/1', 'http://a/2', 'http://a/3'])
  })

  it('start no work while they wait, and end the connection if there are too many', async () => {
    const { seen, handle } = endless()
    // While an answer is being written, Node reads no more requests. So the first one gets none.
    const url = await serving(http, async (request) => {
      const response = handle(request)
      await once(request.signal, 'abort')
      return response
    })
    const socket = sending(url, get(0) + get(1).repeat(100))
    await expect.poll(() => seen).toMatchObject([{ isCancelled: false }])
    socket.write(get(1).repeat(100))
    await expect.poll(() => seen).toMatchObject([{ isCancelled: true }])
  })
})

it('refuses what is no handler, and a timeout that is none', () => {
  expect(() => nodeListener({})).toThrow(/takes a handler/)
  expect(() => nodeListener(() => {}, { stallTimeout: 0 })).toThrow(/above 0/)
})
