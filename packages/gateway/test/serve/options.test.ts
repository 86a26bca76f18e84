import { IncomingMessage } from 'node:http'
import { join } from 'node:path'
import * as dagCbor from '@ipld/dag-cbor'
import { BaseDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { encoded, pinned, putAll, tree } from '../../../../testing/dags.js'
import { all, block } from '../../../../testing/data.js'
import { tempFolder } from '../../../../testing/folders.js'
import { gateway } from '../../src/index.js'
import { asking, blockMap, bodyOf, served } from './requests.js'

const FILES = ['public/a.txt', 'secret/b.txt', 'index.html'].map((path) => ({
  path: `top/${path}`,
  content: path,
}))
const provider = { id: '12D3KooWpeer', addresses: ['/ip4/127.0.0.1/tcp/8080/http'] }

async function open(path, options) {
  const repo = new Repo(path, options)
  if (!options?.readOnly && !(await repo.exists())) await repo.init()
  await repo.open()
  onTestFinished(() => repo.close())
  return repo
}
const newPath = () => join(tempFolder(), 'repo')
const providersOf = async (ask, cid) => (await (await ask(`/routing/v1/providers/${cid}`)).json()).Providers

describe('authorize', () => {
  it('sees one form of each path, before any block is read', async () => {
    const { blocks, root } = await served(FILES)
    const authorize = vi.fn(() => false)
    const ask = asking(gateway(blocks, { authorize }))
    blocks.reads.length = 0
    for (const path of [
      'secret/b.txt',
      '/secret//b.txt/',
      '%73ecret%2F.%2Fb.txt',
      'public/%2e%2e/secret/b.txt?format=car',
    ])
      expect((await ask(`/ipfs/${root}/${path}`)).status).toBe(403)
    expect(authorize.mock.calls.map(([, { cid, path }]) => `${cid}${path}`)).toEqual(
      Array(4).fill(`${root}/secret/b.txt`),
    )
    expect(blocks.reads).toEqual([])
  })

  it('allows a path but not its blocks by their own CIDs, and no shared cache or other origin', async () => {
    const { blocks, root } = await served(FILES)
    const authorize = async (_, { cid, path }) => cid.equals(root) && path.startsWith('/public/')
    const ask = asking(gateway(blocks, { authorize, provider }))
    const { status, headers } = await ask(`/ipfs/${root}/public/a.txt`)
    expect([status, headers.get('cache-control'), headers.get('access-control-allow-origin')]).toEqual([
      200,
      'private, no-cache',
      null,
    ])
    const own = headers.get('x-ipfs-roots').split(',').at(-1)
    expect((await ask(`/ipfs/${own}`, { 'if-none-match': headers.get('etag') })).status).toBe(403)
    expect(await providersOf(ask, own)).toEqual([])
    expect((await ask('/ipfs/bafkqaaa?format=raw')).status).toBe(200)
  })

  it('does not give a whole block, or what it links to, for a path that ends within it', async () => {
    const [open, secret] = [block('open'), block('linked secret')]
    const root = encoded(dagCbor, { public: { file: open.cid }, note: 'own secret', other: secret.cid })
    const authorize = (_, { path }) => path.startsWith('/public')
    const ask = asking(gateway(blockMap([root, open, secret]), { authorize }))
    for (const format of ['car', 'raw']) {
      const response = await ask(`/ipfs/${root.cid}/public?format=${format}`)
      expect([response.status, await response.text()]).toEqual([403, expect.not.stringContaining('secret')])
    }
    expect(await (await ask(`/ipfs/${root.cid}/public/file`)).text()).toBe('open')
  })

  it.each([
    [() => new Response('Log in', { status: 401 }), 401],
    [() => undefined, 403],
    [() => 'yes', 403],
    [() => Promise.reject(Object.assign(new Error('no user'), { code: 'ERR_NOT_FOUND' })), 500],
  ])('allows nothing but for true (%#)', async (authorize, status) => {
    const one = block('a')
    for (const site of [undefined, one.cid])
      expect((await asking(gateway(blockMap([one]), { authorize, site }))(`/ipfs/${one.cid}`)).status).toBe(
        status,
      )
  })
})

describe.each([
  ['its own repo', undefined],
  ['a repo that another holds', { readOnly: true }],
  ['a shared repo', { shared: true }],
])('onlyKept on %s', (_, options) => {
  async function opened() {
    const path = newPath()
    const writer = await open(path, options?.shared ? options : undefined)
    const repo = options === undefined ? writer : await open(path, options)
    return { writer, ask: asking(gateway(repo, { onlyKept: true, provider })) }
  }

  it('follows pins and tags, and answers for other blocks as for absent ones', async () => {
    const { writer, ask } = await opened()
    const dag = tree('kept')
    const { cid } = dag.files[0]
    const answer = async () => {
      const response = await ask(`/ipfs/${cid}`)
      return [response.status, await response.text(), [...response.headers], await providersOf(ask, cid)]
    }
    const absent = await answer()
    await putAll(writer, dag.blocks)
    expect([absent[0], await answer()]).toEqual([404, absent])

    for (const [keep, drop] of [
      [() => writer.pins.add(dag.cid), () => writer.pins.rm(dag.cid)],
      [() => writer.tags.set('a', dag.cid), () => writer.tags.delete('a')],
    ]) {
      await keep()
      await expect
        .poll(answer, { timeout: 20_000 })
        .toEqual([200, 'kept 0', expect.anything(), [expect.anything()]])
      await drop()
      await expect.poll(answer, { timeout: 20_000 }).toEqual(absent)
    }
  })

  it('serves nothing beneath a direct pin', async () => {
    const { writer, ask } = await opened()
    const { cid } = await pinned(writer, tree('direct'), { recursive: false })
    expect([(await ask(`/ipfs/${cid}/`)).status, (await ask(`/ipfs/${cid}/000000/000000`)).status]).toEqual([
      200, 404,
    ])
    for (const format of ['car', 'tar'])
      await expect(bodyOf(await ask(`/ipfs/${cid}?format=${format}`))).rejects.toThrow('does not have')
  })
})

it('does not reread the pins of another writer for each block', async () => {
  const path = newPath()
  const { cid } = await pinned(await open(path), tree('many', 200))
  const repo = await open(path, { readOnly: true })
  const queries = vi.spyOn(BaseDatastore.prototype, 'queryKeys')
  onTestFinished(() => queries.mockRestore())
  await bodyOf(await asking(gateway(repo, { onlyKept: true }))(`/ipfs/${cid}?format=car`))
  expect(queries.mock.calls.length).toBeGreaterThan(0)
  expect(queries.mock.calls.length).toBeLessThan(100)
})

describe('a site', () => {
  it("is a tag's current tree, which caches have to ask about", async () => {
    const repo = await open(newPath())
    const ask = asking(gateway(repo, { site: { tag: 'www' } }))
    const publish = async (content, secs) => {
      const entries = [{ path: 'top/page.html', content, mtime: { secs, nsecs: 0 } }]
      await repo.tags.set('www', (await all(unixfs(repo).addAll(entries))).at(-1).cid)
    }
    expect((await ask('/')).status).toBe(404)
    await publish('one', 2000)
    const { headers } = await ask('/page.html')
    const known = { 'if-none-match': headers.get('etag') }
    expect([headers.get('cache-control'), (await ask('/page.html', known)).status]).toEqual(['no-cache', 304])
    await publish('two', 1000)
    for (const condition of [known, { 'if-modified-since': new Date(2_000_000).toUTCString() }])
      expect(await (await ask('/page.html', condition)).text()).toBe('two')
  })

  it('serves nothing else of the repo unless asked, and takes no format', async () => {
    const { blocks, root } = await served([
      ...FILES,
      { path: 'top/_redirects', content: '/* /index.html 200' },
    ])
    const ask = asking(gateway(blocks, { site: String(root), provider }))
    expect(await (await ask('/?format=car')).text()).toBe('index.html')
    expect((await ask('/public/a.txt?filename=a.html')).headers.get('content-type')).toMatch('text/plain')
    expect((await ask('//public')).headers.get('location')).toBe('/public/')
    const other = await ask(`/ipfs/${root}/`)
    expect([other.status, await other.text()]).toEqual([404, expect.stringContaining('_redirects')])
    expect(await providersOf(ask, root)).toEqual([])
    expect((await asking(gateway(blocks, { site: root, ipfsPaths: true }))(`/ipfs/${root}/`)).status).toBe(
      200,
    )
  })
})

it('keeps redirects, links and the scope of service workers under a prefix', async () => {
  const { blocks, root } = await served(FILES)
  const ask = asking(gateway(blocks, { prefix: '/my files/', site: root, ipfsPaths: true }))
  for (const base of ['/my%20files', `/my%20files/ipfs/${root}`]) {
    expect((await ask(`${base}?a=b`)).headers.get('location')).toBe(`${base}/?a=b`)
    expect(await (await ask(`${base}/public/`)).text()).toContain(`<a href="${base}/">`)
  }
  expect((await ask(`/my%20files/ipfs/${root}`, { 'service-worker': 'script' })).status).toBe(400)
  for (const path of ['/my%20filesystem', `/ipfs/${root}/`]) expect((await ask(path)).status).toBe(404)
})

it('names its provider for the blocks that it has, as JSON or as lines', async () => {
  const one = block('a')
  const ask = asking(gateway(blockMap([one]), { provider }))
  const record = {
    Schema: 'peer',
    ID: provider.id,
    Addrs: provider.addresses,
    Protocols: ['transport-ipfs-gateway-http'],
  }
  expect(await providersOf(ask, one.cid)).toEqual([record])
  expect(await providersOf(ask, block('b').cid)).toEqual([])
  expect(await providersOf(ask, `${one.cid}?filter-protocols=transport-bitswap`)).toEqual([])
  const lines = await ask(`/routing/v1/providers/${one.cid}`, {
    accept: 'application/x-ndjson,application/json',
  })
  expect([lines.headers.get('content-type'), await lines.text()]).toEqual([
    'application/x-ndjson',
    `${JSON.stringify(record)}\n`,
  ])
})

it.each([
  [{ onlyKept: true }, 'needs a Repo'],
  [{ site: { tag: 'a' } }, 'needs a Repo'],
  [{ site: 'www' }, 'not a CID'],
  [{ onlykept: true }, 'There is no "onlykept"'],
  [{ prefix: '//host' }, 'one slash'],
  [{ provider: { id: 'a', addresses: ['http://a'] } }, 'multiaddrs'],
  [{ maxExpansion: 0 }, 'at least 1'],
])('refuses the options %j', (options, words) => {
  expect(() => gateway(blockMap(), options)).toThrow(words)
})

it('prints the cause of a 500 if it has no onError', async () => {
  const printed = vi.spyOn(console, 'error').mockImplementation(() => {})
  onTestFinished(() => printed.mockRestore())
  const failure = new Error('no database')
  const ask = asking(gateway(blockMap(), { authorize: () => Promise.reject(failure) }))
  expect((await ask(`/ipfs/${block('a').cid}`)).status).toBe(500)
  expect(printed.mock.calls).toEqual([[failure]])
})

it("names nodeListener when it is given a request of node:http's", async () => {
  const request = Object.assign(new IncomingMessage(), { url: '/ipfs/bafkqaaa' })
  await expect(gateway(blockMap())(request)).rejects.toThrow(/nodeListener/)
})
