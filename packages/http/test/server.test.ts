import { once } from 'node:events'
import { connect as connectHttp2, constants } from 'node:http2'
import { get } from 'node:https'
import { connect } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { expect, it, onTestFinished, vi } from 'vitest'
import { serverCertificate } from '../../../testing/certificates.js'
import { tempFolder } from '../../../testing/folders.js'
import { run } from '../../../testing/processes.js'
import { multiaddrOf, readTls, startServer } from '../src/internal.js'

/** A server that leaves its responses to the test. */
async function holding({ hasTls = true } = {}) {
  const { ca, caFile, cert, key } = await serverCertificate(tempFolder())
  const responses = []
  const server = await startServer({
    address: { host: '127.0.0.1', port: 0 },
    tls: hasTls ? { cert, key } : undefined,
    listenerAt: () => (_, response) => responses.push(response),
    onError: expect.unreachable,
  })
  function session() {
    const client = connectHttp2(server.url, { ca })
    onTestFinished(() => client.destroy())
    return client
  }
  onTestFinished(server.close)
  return { ...server, ca, caFile, responses, session }
}

it('finishes the requests of both protocols before it closes, and ends the connections that have none', async () => {
  const { url, ca, close, responses, session } = await holding()
  const [idle, silent] = [session(), connect(new URL(url).port, '127.0.0.1')]
  const ended = [idle, silent.resume()].map((connection) => once(connection, 'close'))
  const bodies = [text(session().request()), once(get(url, { ca }), 'response').then(([body]) => text(body))]
  await expect.poll(() => responses.length).toBe(2)
  const closing = close()
  await expect(once(get(url, { ca }), 'response')).rejects.toMatchObject({ code: 'ECONNREFUSED' })
  const long = 'x'.repeat(2 ** 20)
  for (const response of responses) response.end(long)
  expect((await Promise.all(bodies)).map((body) => body === long)).toEqual([true, true])
  await Promise.all([closing, ...ended])
})

it('bounds the streams of a connection, and the requests of all', async () => {
  const { responses, session } = await holding()
  const sessions = Array.from({ length: 11 }, session)
  const [settings] = await once(sessions[0], 'remoteSettings')
  expect(settings.maxConcurrentStreams).toBe(100)
  const streams = Array.from({ length: 1024 }, (_, n) => sessions[n % 11].request())
  await expect.poll(() => responses.length).toBe(1024)
  const [refusal] = await once(sessions[0].request().resume(), 'response')
  expect(refusal).toMatchObject({ ':status': 503, 'retry-after': '1' })
  for (const response of responses.splice(0)) response.end()
  await Promise.all(streams.map((stream) => text(stream)))
  sessions[0].request()
  await expect.poll(() => responses.length).toBe(1)
})

it.each(['GET', 'HEAD'])(
  'stops counting a %s request whose client leaves before any answer',
  async (method) => {
    const { responses, session } = await holding()
    for (const code of [constants.NGHTTP2_CANCEL, constants.NGHTTP2_NO_ERROR]) {
      const sessions = Array.from({ length: 11 }, session)
      const streams = Array.from({ length: 1024 }, (_, n) => sessions[n % 11].request({ ':method': method }))
      await expect.poll(() => responses.length).toBe(1024)
      for (const stream of streams) stream.close(code)
      await expect.poll(() => responses.every(({ stream }) => stream.destroyed)).toBe(true)
      responses.length = 0
    }
    session().request()
    await expect.poll(() => responses.length).toBe(1)
  },
)

it.each([false, true])(
  'resets an HTTP/1.0 connection whose body outlasts the close (TLS: %s)',
  async (hasTls) => {
    const { url, caFile, close, responses } = await holding({ hasTls })
    const asking = run('curl', ['-s', '--noproxy', '*', '--http1.0', '--no-alpn', '--cacert', caFile, url])
    const code = asking.then(
      () => 0,
      (error) => error.code,
    )
    await expect.poll(() => responses.length).toBe(1)
    await new Promise((resolve) => responses[0].write('begun', resolve))
    const closing = close()
    const clock = vi.spyOn(performance, 'now').mockReturnValue(Infinity)
    await closing.finally(() => clock.mockRestore())
    // curl's code for a failure to receive.
    expect(await code).toBe(56)
  },
)

it('closes a connection past the 1,024th, and takes one again when another has ended', async () => {
  const { url, responses } = await holding({ hasTls: false })
  const sockets = []
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
  })
  function ask() {
    const socket = connect(new URL(url).port, '127.0.0.1').on('error', () => {})
    sockets.push(socket)
    socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n')
    return socket
  }
  while (sockets.length < 1024) await once(ask(), 'connect')
  await expect.poll(() => responses.length).toBe(1024)
  const extra = ask().resume()
  await expect.poll(() => extra.destroyed).toBe(true)
  expect(extra.bytesRead).toBe(0)
  sockets[0].destroy()
  await once(responses[0], 'close')
  ask()
  await expect.poll(() => responses.length).toBe(1025)
})

it('refuses a certificate once it has expired', async () => {
  const folder = tempFolder()
  const { cert } = await serverCertificate(folder)
  const paths = { cert: join(folder, 'server.pem'), key: join(folder, 'server.key') }
  expect(readTls(paths).cert).toBe(cert)
  vi.setSystemTime(Date.now() + 2 * 86_400_000)
  onTestFinished(() => vi.useRealTimers())
  expect(() => readTls(paths)).toThrow(/server\.pem.* expired on .*Renew it/)
})

it.each([
  ['http://127.0.0.1:7080', '/ip4/127.0.0.1/tcp/7080/http'],
  ['http://[::1]', '/ip6/::1/tcp/80/http'],
  ['https://example.com', '/dns/example.com/tcp/443/tls/http'],
])('writes %s as %s', (url, multiaddr) => {
  expect(multiaddrOf(new URL(url))).toBe(multiaddr)
})
