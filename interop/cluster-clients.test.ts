import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { ADMIN, adminOf, bearer } from '../packages/cluster/test/customers.js'
import { clusterOn, eventually, formOf, HELLO, linesOf, peerWith } from '../packages/cluster/test/peers.js'
import { clientOf } from '../packages/http/test/client.js'
import { leaves } from '../testing/dags.js'
import { all } from '../testing/data.js'
import { describeWithEtcd, useEtcd } from '../testing/etcd.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { describeWithPeers } from './peers.js'
import { PEERS } from './programs.js'

const TOKEN = 'a-token-of-some-length'
const ANY = ['queued', 'pinning', 'pinned', 'failed']
const clients = () => import(join(PEERS, 'cluster-clients.js'))

describeWithPeers("the Pinning Service's official client", () => {
  async function clientFor({ urls }) {
    const { Configuration, RemotePinningServiceClient } = await clients()
    return new RemotePinningServiceClient(
      new Configuration({ endpointUrl: urls.pinning, accessToken: TOKEN }),
    )
  }
  /** Pages as the specification says. */
  async function pagesOf(client, limit) {
    const pages = []
    for (let before: Date | undefined; ; ) {
      const { count, results } = await client.pinsGet({ status: ANY, limit, before })
      pages.push(results.map(({ pin }) => pin.cid))
      if (count <= results.length) return pages
      before = results.at(-1).created
    }
  }
  const cids = leaves(300).map(({ cid }) => String(cid))

  it('adds, filters by meta, replaces and removes', async () => {
    const client = await clientFor(await peerWith({ token: TOKEN }))
    const add = (app) => client.pinsPost({ pin: { cid: 'bafkqaaa', name: app, meta: { app } } })
    const names = async (filter) =>
      (await client.pinsGet({ status: ANY, ...filter })).results.map(({ pin }) => pin.name)
    const [y, z] = [await add('y'), await add('z')]
    await eventually(async () => (await client.pinsRequestidGet(z)).status).toBe('pinned')
    expect([await names({ meta: { app: 'z' } }), await names({ after: y.created })]).toEqual([['z'], ['z']])
    await client.pinsRequestidPost({ requestid: y.requestid, pin: { cid: HELLO, name: 'next' } })
    await client.pinsRequestidDelete(z)
    expect(await names({})).toEqual(['next'])
  })

  it('pages through imported pins that share their milliseconds', async () => {
    const peer = await peerWith()
    const lines = cids.map((cid, n) => JSON.stringify({ cid, timestamp: `2020-01-01T00:00:0${n % 7}Z` }))
    await peer.http('POST /allocations', lines.join('\n'))
    for (const limit of [1, 50])
      expect((await pagesOf(await clientFor(peer), limit)).flat().sort()).toEqual(cids.toSorted())
  })

  describeWithEtcd('on three peers', () => {
    const etcd = useEtcd()
    it('pages through 300 concurrent adds, within its limit', async () => {
      const peers = await clusterOn(etcd, 'abc', {
        replicationMin: 1,
        replicationMax: 1,
        peerTimeout: 30_000,
      })
      const three = await Promise.all(Object.values(peers).map(clientFor))
      await Promise.all(cids.map((cid, n) => three[n % 3].pinsPost({ pin: { cid } })))
      const pages = await pagesOf(three[0], 10)
      expect([pages.length, pages.flat().sort()]).toEqual([30, cids.toSorted()])
    })
  })
})

describeWithPeers('@nftstorage/ipfs-cluster', () => {
  it('adds, pins, asks and unpins', async () => {
    const peer = await peerWith({ token: TOKEN })
    const headers = { authorization: `Basic ${btoa(`any:${TOKEN}`)}` }
    const cluster = new (await clients()).Cluster(peer.urls.api, { headers })
    expect([await cluster.info(), await cluster.peerList()]).toMatchObject([
      { id: peer.id },
      [{ id: peer.id }],
    ])
    expect(await cluster.metricNames()).toContain('freespace')
    const file = new File(['hello world\n'], 'hello.txt')
    expect((await cluster.add(file, { cidVersion: 0, rawLeaves: false })).cid).toBe(HELLO)
    const folder = await cluster.addDirectory([file])
    expect(folder.map(({ name }) => name)).toEqual(['hello.txt', ''])

    const terms = { name: 'é', metadata: { a: 'b' }, replicationFactorMin: 1, replicationFactorMax: 1 }
    const pinned = await cluster.pin(HELLO, terms)
    expect([pinned, await cluster.allocation(HELLO)]).toMatchObject([terms, terms])
    await cluster.recover(HELLO)
    await eventually(async () => (await cluster.status(HELLO)).peerMap[peer.id].status).toBe('pinned')
    await cluster.unpin(HELLO)
    await eventually(() => cluster.statusAll({ filter: ['pinned'] })).toMatchObject([{ cid: folder[1].cid }])
    await expect(cluster.allocation(HELLO)).rejects.toThrow(/404/)
  })
})

describeWithKubo('the proxy', () => {
  async function proxied(options = {}) {
    const kubo = await Kubo.init()
    await kubo.daemon()
    const [, , host, , port] = readFileSync(join(kubo.path, 'api'), 'utf8').split('/')
    const url = `http://${host}:${port}`
    return { peer: await peerWith({ kubo: url, ...options }), url }
  }

  it("reads short names and Go's booleans as Kubo does", async () => {
    const { peer, url } = await proxied()
    const form = await formOf(['a', 'abcdefgh'.repeat(100)])
    const call = async (at, line, ...body) => linesOf(await clientOf(at)(`POST /api/v0/${line}`, ...body))
    const rootOf = async (at, query) => (await call(at, `add?${query}`, ...form)).at(-1).Hash
    for (const query of ['n=true', 'n', 'only-hash=1', 'pin=False', 'pin=0'])
      await rootOf(peer.urls.proxy, query)
    expect(await peer.pins()).toEqual([])
    for (const query of ['w=true', 'w=T&nocopy=False', 's=size-100', 't=1&s=size-2', 'raw-leaves=TRUE&n=f'])
      expect(await rootOf(peer.urls.proxy, query), query).toBe(await rootOf(url, `${query}&pin=false`))
    expect(await peer.pins()).toHaveLength(4)

    const direct = { Cid: HELLO, Type: 'direct', Name: 'short' }
    await call(peer.urls.proxy, `pin/add?arg=${HELLO}&r=False&n=short`)
    for (const query of ['t=direct&s=1&names=t', 'n=hor&s=True'])
      expect(await call(peer.urls.proxy, `pin/ls?${query}`)).toEqual([direct])
    const [refused] = await call(peer.urls.proxy, `pin/rm?arg=${await rootOf(url, 'w=1&n=1')}&r=0`)
    expect(refused.Message).toMatch(/pinned recursively/)
  })

  it('is closed to a customer, and so is the daemon behind it', async () => {
    const { peer } = await proxied()
    const make = async (query, headers) =>
      bearer((await peer.http(`POST /tokens?${query}`, '', headers)).json.token)
    const admin = await make('customer=me&role=admin')
    const customer = await make('customer=alice', admin)
    for (const line of ['POST /api/v0/id', 'POST /api/v0/pin/ls']) {
      const answers = [admin, customer, {}].map((headers) => clientOf(peer.urls.proxy)(line, '', headers))
      expect((await Promise.all(answers)).map(({ status }) => status)).toEqual([200, 403, 401])
    }
  })

  it("does not remove the admin's direct pin as direct, while a customer holds its whole DAG", async () => {
    const { peer } = await proxied({ token: ADMIN })
    const proxy = (path) => clientOf(peer.urls.proxy, bearer(ADMIN))(`POST /api/v0/${path}`)
    await proxy(`pin/add?arg=${HELLO}&recursive=false`)
    const alice = await adminOf(peer).customer('alice')
    await alice.add({ cid: HELLO }, { name: 'hers' })
    expect((await proxy('pin/ls')).json).toEqual({ Keys: { [HELLO]: { Type: 'recursive' } } })
    expect((await proxy(`pin/rm?arg=${HELLO}&recursive=false`)).json.Message).toMatch(/pinned recursively/)
    expect(await alice.names()).toEqual(['hers'])
  })

  describeWithPeers('with kubo-rpc-client', () =>
    it('adds, pins, lists, reads and unpins', async () => {
      const { peer } = await proxied()
      const ipfs = (await clients()).createKuboClient(peer.urls.proxy)
      const pins = async (options) =>
        (await all(ipfs.pin.ls(options))).map(({ cid, type }) => `${cid} ${type}`)
      expect(String((await ipfs.add('hello world\n', { onlyHash: true })).cid)).toBe(HELLO)
      expect(await pins()).toEqual([])
      const files = [{ path: 'é/a b', content: 'hello world\n' }]
      const { cid: root } = (await all(ipfs.addAll(files, { wrapWithDirectory: true }))).at(-1)
      expect(String(Buffer.concat(await all(ipfs.cat(`${root}/é/a b`))))).toBe('hello world\n')
      expect(String(await ipfs.pin.add(HELLO, { recursive: false }))).toBe(HELLO)
      expect(await pins({ type: 'direct' })).toEqual([`${HELLO} direct`])
      await ipfs.pin.rm(HELLO)
      expect([await pins(), await peer.pins()]).toMatchObject([
        [`${root} recursive`],
        [{ cid: String(root) }],
      ])
    }),
  )
})
