import { appendFileSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { serverCertificate } from '../../../testing/certificates.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { run, start } from '../../../testing/processes.js'
import { STOWAGE, stowage } from '../../../testing/stowage.js'
import { clientOf } from '../../http/test/client.js'
import { listed } from '../../kv-service/test/service.js'

const KEY = '/v1/storage/key'

async function serving(cwd, args = [], env = {}) {
  const server = start(process.execPath, [STOWAGE, 'serve', '--listen=0', ...args], { cwd, env })
  const [, url] = /^Serving on (https?:\/\/127\.0\.0\.1:\d+)$/.exec(await server.nextLine())
  return Object.assign(clientOf(url), server, { url })
}

function configWith(text) {
  const file = join(tempFolder(), 'stowage.toml')
  writeFileSync(file, text)
  return file
}

it('serves a LevelDB with no config, loses nothing to a kill, and ends well on a signal', async () => {
  const cwd = tempFolder()
  const first = await serving(cwd)
  await first(`POST ${KEY}/a`, 'kept')
  expect((await stowage(['serve', '--listen=0'], { cwd, mayFail: true })).stderr).toMatch(
    /^stowage: .*stowage-data.*\n$/,
  )
  await first.kill()
  const second = await serving(cwd)
  expect((await second(`GET ${KEY}/a`)).text).toBe('kept')
  await second.kill('SIGTERM')
  expect([await second.exited, readdirSync(cwd)]).toEqual([[0, null], ['stowage-data']])
  writeFileSync(join(cwd, 'c.toml'), 'history = true')
  expect((await stowage(['serve', '-c', 'c.toml'], { cwd, mayFail: true })).stderr).toMatch(
    /made without history/,
  )
})

it.each(['utf8', 'utf16le'])(
  'reads a config in %s with a mark and CRLF, and prefers STOWAGE_TOKEN',
  async (encoding) => {
    const file = configWith(
      Buffer.from('\ufeffmax_body = "1 kB"\r\ntoken = "the-token-in-the-file"\r\ndata = "é"\r\n', encoding),
    )
    const http = await serving(tempFolder(), ['-c', file], { STOWAGE_TOKEN: 'the-token-from-outside' })
    const statusWith = async (token) =>
      (await http(`POST ${KEY}/a`, 'x'.repeat(1001), { authorization: `Bearer ${token}` })).status
    expect([await statusWith('the-token-in-the-file'), await statusWith('the-token-from-outside')]).toEqual([
      401, 413,
    ])
    expect(readdirSync(join(file, '..')).sort()).toEqual(['stowage.toml', 'é'])
  },
)

it('serves curl over TLS, with the files that its config names', async () => {
  const file = configWith('[tls]\ncert = "server.pem"\nkey = "server.key"')
  const { caFile } = await serverCertificate(join(file, '..'))
  const server = await serving(tempFolder(), ['-c', file])
  const curl = async (...args) => (await run('curl', ['-sf', '--noproxy', '*', ...args])).stdout
  const trusting = (path, ...args) => curl('--cacert', caFile, ...args, server.url + path)
  expect(server.url).toMatch(/^https:/)
  for (const name of 'ab') await trusting(`${KEY}/${name}`, '-d', `value of ${name}`)
  const { next } = JSON.parse(await trusting('/v1/storage/keys?limit=1'))
  const { items } = JSON.parse(await trusting(next))
  expect(await trusting(items[0].url)).toBe('value of b')
  // curl's code for a certificate that it does not trust.
  await expect(curl(`${server.url}/health`)).rejects.toMatchObject({ code: 60 })
  await expect(curl(`${server.url.replace('https', 'http')}/health`)).rejects.toThrow()
  await server.kill('SIGTERM')
  expect(await server.exited).toEqual([0, null])
})

it.each([
  ['[tls]', /"tls" in .* is empty/],
  ['[tls]\ncert = "a.pem"', /"tls.key" in .* is missing/],
  ['[tls]\ncert = "a.pem"\nkey = "a.key"', /Cannot read the certificate .*a\.pem/],
  ['[tls]\nca = "a.pem"', /"tls.ca" in .* is no setting/],
  ['token = SECRET', /not valid TOML.* line 1, column \d+/],
  ['tokn = "SECRET"', /"tokn" in .* is no setting/],
  ['history = "yes"', /true or false/],
  ['max_body = "lots"', /a size such as/],
  ['listen = "0.0.0.0:0"', /needs a token/],
  ['etcd = "http://127.0.0.1:1"', /begins with \[etcd\]/],
  ['[etcd]\npassword = "SECRET"', /"etcd.endpoints" in .* is missing/],
  ['[etcd]\nendpoints = "http://127.0.0.1:1"\ntimeout = 5', /a duration such as/],
  ['[partitions.a]', /needs a path or endpoints/],
  ['history = true\n[partitions.a]\npath = "a"', /cannot go with/],
])('refuses the config %j', async (text, message) => {
  const file = configWith(text)
  const { stderr, code } = await stowage(['serve', '-c', file], { mayFail: true })
  expect([stderr, code > 0]).toEqual([expect.stringMatching(message), true])
  expect([stderr.includes('SECRET'), readdirSync(join(file, '..'))]).toEqual([false, ['stowage.toml']])
})

describeWithEtcd('with etcd', () => {
  const etcd = useEtcd()

  it('lets two servers take writes', async () => {
    const file = configWith(`[etcd]\nendpoints = ${JSON.stringify(etcd.endpoints)}\nprefix = "/two"`)
    const servers = [await serving(tempFolder(), ['-c', file]), await serving(tempFolder(), ['-c', file])]
    await Promise.all(servers.map((http, n) => http(`POST ${KEY}/${n}`, 'a')))
    for (const http of servers) expect(await listed(http, '/v1/storage/keys')).toHaveLength(2)
    expect(readdirSync(join(file, '..'))).toEqual(['stowage.toml'])
  })

  it('adds a partition that is written into the config, and removes another', async () => {
    const file = configWith('[partitions.disk]\npath = "disk"\n')
    const http = await serving(tempFolder(), ['-c', file])
    await Promise.all(Array.from({ length: 50 }, (_, n) => http(`POST ${KEY}/${n}`, `${n}`)))
    const before = await listed(http, '/v1/storage/keys?values')
    expect((await http('PUT /v1/partitions/group')).status).toBe(404)
    appendFileSync(file, `[partitions.group]\nendpoints = "${etcd.endpoints}"\nprefix = "/group"\n`)
    expect(await http('PUT /v1/partitions/group')).toMatchObject({
      status: 202,
      json: { change: { adding: 'group' } },
    })
    await expect
      .poll(async () => (await http('GET /v1/partitions')).json)
      .toEqual({ members: ['disk', 'group'] })
    expect(await http('DELETE /v1/partitions/disk?wait')).toMatchObject({
      status: 200,
      json: { members: ['group'] },
    })
    await http.kill()

    const again = await serving(tempFolder(), ['-c', file])
    expect(await listed(again, '/v1/storage/keys?values')).toEqual(before)
    expect(await etcd.ctl('get', '/group/49', '--print-value-only')).toBe('49\n')
    expect((await again('GET /metrics')).text).toMatch(/^stowage_partitions 1$/m)
  })
})
