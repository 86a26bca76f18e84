import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { expect, it, vi } from 'vitest'
import { certificate, serverCertificate } from '../../../testing/certificates.js'
import { tempFolder } from '../../../testing/folders.js'
import { run } from '../../../testing/processes.js'
import { checkAuthority, checkTls, HttpClient, TomlTable, tlsIn } from '../src/internal.js'
import { listening } from './listening.js'

// Node's own timers cannot be faked, so the limits are changed instead.
const limits = vi.hoisted(() => ({ request: 60_000 }))
vi.mock('../src/server.js', async (original) => ({
  ...(await original()),
  CLOSE_TIMEOUT: 3_600_000,
  get REQUEST_TIMEOUT() {
    return limits.request
  },
}))

async function secure(answer = async () => 'hello') {
  const made = await serverCertificate(tempFolder())
  const served = await listening(({ app }) => app.get('/', answer), { tls: checkTls(made), ca: made.ca })
  return { ...made, ...served }
}

const stalledAt = (url) =>
  connect(new URL(url).port, '127.0.0.1')
    .on('error', () => {})
    .resume()

it('speaks HTTPS to a client that trusts its authority, and to no other', async () => {
  const { url, send } = await secure()
  expect(url).toMatch(/^https:\/\/127\.0\.0\.1:\d+$/)
  expect(await text(await send('/'))).toBe('hello')
  const { cert: other } = await certificate(tempFolder(), 'other')
  for (const client of [new HttpClient(), new HttpClient({ ca: other })])
    await expect(client.send(new URL(url), '/', {})).rejects.toThrow(/certificate/)
  await expect(new HttpClient().send(new URL(url.replace('https', 'http')), '/', {})).rejects.toThrow()
})

it('still trusts the usual authorities when it is given another', async () => {
  const [{ url, caFile }, { cert: ca }] = [await secure(), await certificate(tempFolder(), 'other')]
  const program = `import { HttpClient } from '@stowage/http/internal'
    const client = new HttpClient({ ca: ${JSON.stringify(ca)} })
    console.log((await client.send(new URL('${url}'), '/', {})).resume().statusCode)`
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: caFile }
  const { stdout } = await run(process.execPath, ['--input-type=module', '-e', program], { env })
  expect(stdout).toBe('200\n')
})

it('cuts off a handshake that stalls', async () => {
  limits.request = 100
  const { url } = await secure().finally(() => Object.assign(limits, { request: 60_000 }))
  const socket = stalledAt(url)
  socket.write(Buffer.from([0x16, 3, 1]))
  await expect.poll(() => socket.destroyed).toBe(true)
})

it('finishes its requests before it closes, and does not wait for a handshake', async () => {
  const answers = []
  const { url, listener, send } = await secure(() => new Promise((resolve) => answers.push(resolve)))
  const stalled = stalledAt(url)
  await once(stalled, 'connect')
  const body = send('/').then(text)
  await expect.poll(() => answers.length).toBe(1)
  const closing = listener.close()
  await expect.poll(() => listener.app.server.listening).toBe(false)
  answers[0]('late')
  expect(await body).toBe('late')
  await closing
  await expect.poll(() => stalled.destroyed).toBe(true)
})

it('names what is wrong with PEM text, and shows none of it', async () => {
  const folder = tempFolder()
  const [{ cert, key, ca }, other] = [await serverCertificate(folder), await certificate(folder, 'other')]
  expect(checkTls({ cert, key })).toEqual({ cert, key: String(key) })
  expect(() => checkTls({ cert })).toThrow('Expected tls.key to be text in PEM, not undefined.')
  expect(() => checkTls({ cert: 'server.pem', key })).toThrow(/^tls.cert has no certificate in PEM/)
  expect(() => checkTls({ cert, key: cert })).toThrow(/^tls.key has no private key in PEM.$/)
  expect(() => checkTls({ cert, key: other.key })).toThrow(/tls.key is not that of the first certificate/)
  expect(checkAuthority(ca + other.cert)).toBe(ca + other.cert)
  expect(() => checkAuthority('ca.pem')).toThrow(/^tls.ca has no certificate in PEM/)
  expect(() => new HttpClient({ ca: ca + other.cert.slice(0, 200) })).toThrow(
    'Certificate 2 in tls.ca is malformed.',
  )
})

it("reads a table's cert and key from the config's folder, both or neither", async () => {
  const folder = tempFolder()
  const { cert, key } = await serverCertificate(folder)
  function read(toml) {
    writeFileSync(join(folder, 'config.toml'), toml)
    return tlsIn(TomlTable.read(join(folder, 'config.toml')).table('tls'))
  }
  expect(read('[tls]\ncert = "server.pem"\nkey = "server.key"')).toEqual({ cert, key: String(key) })
  expect([read(''), read('[tls]\nca = "ca.pem"')]).toEqual([undefined, undefined])
  expect(() => read('[tls]\ncert = "server.pem"')).toThrow(/"tls.key" in .* is missing. Give both/)
  expect(() => read('[tls]\nkey = "server.key"')).toThrow(/"tls.cert" in .* is missing/)
  expect(() => read('[tls]\ncert = "server.pem"\nkey = "no.key"')).toThrow(/no\.key.*there is no such file/)
})
