import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { get } from 'node:http'
import { join } from 'node:path'
import { gateway } from '@stowage/gateway'
import { Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import { serverCertificate } from '../../../testing/certificates.js'
import { all, block, bytes } from '../../../testing/data.js'
import { snapshot } from '../../../testing/folders.js'
import { run, start } from '../../../testing/processes.js'
import { STOWAGE, startGateway } from '../../../testing/stowage.js'
import { HELLO, shell } from './shell.js'

async function answerTo(url) {
  const response = await fetch(url)
  const text = await response.text()
  return response.ok ? text : response.status
}

async function withHello(blocks) {
  const sh = await shell(blocks)
  await sh.text('add', { input: 'hello world\n' })
  return sh
}

async function appOn(path, options) {
  const repo = new Repo(path, options)
  await repo.open()
  onTestFinished(() => repo.close())
  return repo
}

it.each(['flatfs', 'pack'])(
  'prints its URL, changes no byte of %s, and ends well on a signal',
  async (blocks) => {
    const { path } = await withHello(blocks)
    const before = snapshot(path)
    const server = start(process.execPath, [STOWAGE, '--repo', path, 'gateway', '--listen=0'])
    const [, url] = /^Serving on (http:\/\/127\.0\.0\.1:\d+)$/.exec(await server.nextLine())
    expect(await answerTo(`${url}/ipfs/${HELLO}`)).toBe('hello world\n')
    await server.kill('SIGTERM')
    expect([await server.exited, snapshot(path)]).toEqual([[0, null], before])
  },
)

it.each([
  ['flatfs', false],
  ['pack', false],
  ['pack', true],
])('follows what an app adds, pins and collects on %s (shared: %s)', async (blocks, shared) => {
  const { path } = await shell(blocks)
  const [any, kept] = await Promise.all([startGateway(path), startGateway(path, '--only-kept')])
  const repo = await appOn(path, { shared })
  const { cid } = await unixfs(repo).add(bytes('new'), { pin: false })
  const answers = () => Promise.all([any, kept].map(({ url }) => answerTo(`${url}/ipfs/${cid}`)))
  await expect.poll(answers).toEqual(['new', 404])
  await repo.pins.add(cid)
  await expect.poll(answers).toEqual(['new', 'new'])
  await repo.pins.rm(cid)
  await expect.poll(answers).toEqual(['new', 404])
  await all(repo.gc())
  expect(await answers()).toEqual([404, 404])
})

it("serves a tag's current tree or one CID as a site, and the rest of the repo only on request", async () => {
  const { path } = await withHello()
  const tree = mfs(await appOn(path), { tag: 'site' })
  const { url } = await startGateway(path, '--site-tag=site')
  expect(await answerTo(url)).toBe(404)
  await tree.write('/index.html', bytes('first'))
  const fixed = await startGateway(path, `--site=${await tree.root()}`, '--ipfs-paths')
  expect(await answerTo(url)).toBe('first')
  await tree.write('/index.html', bytes('second'))
  const urls = [url, `${url}/ipfs/${HELLO}`, fixed.url, `${fixed.url}/ipfs/${HELLO}`]
  expect(await Promise.all(urls.map(answerTo))).toEqual(['second', 404, 'first', 'hello world\n'])
})

// The command frees each block once it is sent, and the handler that it is compared with frees none.
it.each(['flatfs', 'pack'])(
  'sends the right bytes from %s to more clients than it holds blocks for',
  async (blocks) => {
    const { path } = await shell(blocks)
    const repo = await appOn(path)
    const noise = createHash('shake256', { outputLength: 2 ** 22 }).digest()
    const content = Buffer.concat([noise, noise.subarray(0, 2 ** 20 + 5)])
    const tree = mfs(repo)
    // The last has a node that is as large as a leaf.
    const formats = [{}, { cidVersion: 1, chunker: 'size-1048576' }, { chunker: 'size-2048', maxLinks: 4096 }]
    for (const [n, format] of formats.entries())
      await tree.cp(`/ipfs/${(await unixfs(repo).add(content, format)).cid}`, `/${n}`)
    const [{ url, remarks }, root] = [await startGateway(path), await tree.root()]
    const rests = [
      '0',
      '1',
      '2',
      '0?format=car',
      '1?format=car&dag-scope=entity',
      '2?format=car',
      '2?format=raw',
    ]
    const digestsBy = (handle) =>
      Promise.all(
        rests.flatMap((rest) =>
          [{}, { range: 'bytes=70000-4000000' }].map(async (headers) => {
            const response = await handle(new Request(`${url}/ipfs/${root}/${rest}`, { headers }))
            const hash = createHash('sha256')
            for await (const chunk of response.body) hash.update(chunk)
            return [response.ok, hash.digest('hex')]
          }),
        ),
      )
    const expected = await digestsBy(gateway(repo))
    expect(expected[0]).toEqual([true, createHash('sha256').update(content).digest('hex')])
    for (const digests of await Promise.all([1, 2, 3].map(() => digestsBy(fetch))))
      expect(digests).toEqual(expected)
    expect(remarks).toEqual([])
  },
)

it('speaks HTTP/2 and HTTP/1.1 with a certificate', async () => {
  const { path, cwd } = await withHello()
  const { flags, caFile } = await serverCertificate(cwd)
  const { url } = await startGateway(path, ...flags)
  for (const version of ['2', '1.1']) {
    const args = ['-s', '--noproxy', '*', `--http${version}`, '--cacert', caFile, '-w', '%{http_version}']
    expect((await run('curl', [...args, `${url}/ipfs/${HELLO}`])).stdout).toBe(`hello world\n${version}`)
  }
})

it('is fetched from over TLS, and each mistake with TLS is named', async () => {
  const [{ path, cwd }, mine] = [await withHello(), await shell()]
  const { flags, caFile } = await serverCertificate(cwd)
  const [secure, plain] = await Promise.all([startGateway(path, ...flags), startGateway(path)])
  const sources = [secure.url, secure.url.replace('https', 'http'), plain.url.replace('http', 'https')]
  await mine.fails(
    `fetch --from ${sources.join(' --from ')} ${HELLO}`,
    5,
    /3 times, .*NODE_EXTRA_CA_CERTS.*; .*needs TLS: try https:.*; .*has no TLS: try http:/,
  )
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: caFile }
  await run(process.execPath, [STOWAGE, '--repo', mine.path, 'fetch', '--from', secure.url, HELLO], { env })
  expect(await mine.text(`cat ${HELLO}`)).toContain('hello world')
})

it('refuses other host names and the pages of other sites, until it has a public URL', async () => {
  const { path } = await withHello()
  const [local, proxied] = await Promise.all([
    startGateway(path),
    startGateway(path, '--public-url=https://files.test'),
  ])
  const statusesWith = (headers) =>
    Promise.all(
      [local, proxied].map(async ({ url }) => {
        const [response] = await once(get(`${url}/ipfs/${HELLO}`, { headers }), 'response')
        return response.resume().statusCode
      }),
    )
  expect(await statusesWith({ host: 'LocalHost:1', origin: 'http://[::1]:3000' })).toEqual([200, 200])
  expect(await statusesWith({ host: 'app.localhost' })).toEqual([200, 200])
  expect(await statusesWith({ host: '127.0.0.1.rebound.test' })).toEqual([403, 403])
  expect(await statusesWith({ host: 'files.test' })).toEqual([403, 200])
  const refusal = await fetch(local.url, { headers: { origin: 'https://other.test' } })
  expect(await refusal.text()).toContain('--public-url')
  for (const origin of ['https://other.test', 'null'])
    expect(await statusesWith({ origin })).toEqual([403, 200])
})

it('announces its public URLs, or else the address that it listens on', async () => {
  const { path } = await withHello()
  const [local, proxied] = await Promise.all([
    startGateway(path),
    startGateway(path, '--public-url=https://files.test', '--public-url=http://10.0.0.1:81/'),
  ])
  const providerAt = async ({ url }) =>
    JSON.parse(await answerTo(`${url}/routing/v1/providers/${HELLO}`)).Providers[0]
  const [first, second] = await Promise.all([local, proxied].map(providerAt))
  expect(first.Addrs).toEqual([`/ip4/127.0.0.1/tcp/${new URL(local.url).port}/http`])
  expect(second.Addrs).toEqual(['/dns/files.test/tcp/443/tls/http', '/ip4/10.0.0.1/tcp/81/http'])
  expect(first.ID).not.toBe(second.ID)
})

it('breaks off a file at a damaged block, says so once, and goes on', async () => {
  const { path } = await withHello()
  const repo = await appOn(path)
  const { cid } = await unixfs(repo).add(bytes(`${'a'.repeat(2 ** 18)}end`), { cidVersion: 1 })
  await repo.blocks.delete(block('end').cid, { force: true })
  await repo.blocks.put(block('end').cid, bytes('bad'))
  const { url, remarks } = await startGateway(path)
  await expect(answerTo(`${url}/ipfs/${cid}`)).rejects.toThrow('terminated')
  expect(await answerTo(`${url}/ipfs/${HELLO}`)).toBe('hello world\n')
  await expect.poll(() => remarks.map((line) => JSON.parse(line).code)).toEqual(['ERR_DAMAGED_BLOCK'])
})

it('names what is wrong with its flags, its certificate or its port', async () => {
  const { path, cwd, fails } = await shell()
  const { cert } = await serverCertificate(cwd)
  writeFileSync(
    join(cwd, 'chain.pem'),
    `${cert}-----BEGIN CERTIFICATE-----\nbad\n-----END CERTIFICATE-----\n`,
  )
  await run('openssl', 'pkey -in server.key -aes128 -passout pass:word -out locked.key'.split(' '), { cwd })
  const { port } = new URL((await startGateway(path)).url)
  for (const [flags, code, message] of [
    [`--listen ${port}`, 1, /the port is in use/],
    ['--listen http://localhost', 2, /a port or HOST:PORT, such as 127\.0\.0\.1:7080/],
    ['--site nonsense', 2, /"nonsense".*--site-tag/],
    [`--site ${HELLO}/sub`, 2, /takes no path/],
    [`--site ${HELLO}`, 3, new RegExp(HELLO)],
    [`--site ${HELLO} --site-tag a`, 2, /cannot be used with/],
    ['--public-url files.test', 2, /such as https:/],
    ['--public-url https://files.test/ipfs', 2, /no path/],
    ['--max-expansion 0', 2, /--max-expansion/],
    ['--tls-key server.key', 2, /both --tls-cert and --tls-key/],
    ['--tls-cert absent --tls-key server.key', 2, /certificate "absent": there is no such file/],
    ['--tls-cert server.key --tls-key server.pem', 2, /"server.key" has no certificate/],
    ['--tls-cert server.pem --tls-key server.pem', 2, /"server.pem" has no private key/],
    ['--tls-cert server.pem --tls-key ca.key', 2, /is not that of the first certificate/],
    ['--tls-cert server.pem --tls-key locked.key', 2, /has a passphrase/],
    ['--tls-cert chain.pem --tls-key server.key', 2, /chain is malformed/],
    ['--repo absent', 3, /no repo/],
  ])
    await fails(`gateway --listen 0 ${flags}`, code, message)
})
