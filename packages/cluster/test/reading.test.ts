import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fetchDag } from '@stowage/gateway'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { folder, hashesOf, inline, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block } from '../../../testing/data.js'
import { describeWithEtcd, relayTo, useEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { Tracker } from '../src/peer/tracker.js'
import { ADMIN, adminOf, bearer } from './customers.js'
import { clusterOn, eventually, HELLO, peerWith, relayedBy, restOf } from './peers.js'
import { gatewayOf, heldBy, on, read, upload, WITH_GATEWAY } from './readers.js'

const raw = ({ cid }) => `${cid}?format=raw`
const bytesOf = ({ bytes }) => Buffer.from(bytes)
const FIRST_FILE = '000000/000000'
const blockAt = (peer, ...chain) => peer.http('POST /block', chain.map(({ cid }) => cid).join(' '))

async function fetchedFrom(url, path) {
  const repo = new Repo(join(tempFolder(), 'repo'), { sync: false })
  await repo.init()
  await repo.open()
  onTestFinished(() => repo.close())
  const before = await stored(repo)
  await fetchDag(repo, path, { from: [url] })
  return (await stored(repo)).filter((hash) => !before.includes(hash))
}

describe('a cluster of one', () => {
  it('opens no gateway unless it is given an address', async () => {
    expect(Object.keys((await peerWith()).urls)).toEqual(['api', 'pinning'])
  })

  it('serves a pin by both versions of its CID, until it is unpinned', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    await peer.add('hello world\n')
    const dag = tree('v1')
    await upload(peer, dag)
    const paths = [
      HELLO,
      CID.parse(HELLO).toV1(),
      `${dag.cid}/${FIRST_FILE}`,
      `${dag.cid.toV0()}/${FIRST_FILE}`,
    ]
    const readAll = () => Promise.all([...paths, dag.inner.cid].map((path) => read(peer, path)))
    expect((await readAll()).map(String)).toEqual([
      'hello world\n',
      'hello world\n',
      'v1 0',
      'v1 0',
      expect.stringContaining('3 entries'),
    ])

    for (const cid of [HELLO, dag.cid]) await peer.http(`DELETE /pins/${cid}`)
    expect(await readAll()).toEqual([404, 404, 404, 404, 404])
    expect(await peer.repo.blocks.has(dag.inner.cid)).toBe(true)
  })

  it("serves nothing that only the repo's owner has pinned, and no inlined CID that nobody has", async () => {
    const peer = await peerWith(WITH_GATEWAY)
    const dag = await pinned(peer.repo, tree('own'))
    for (const one of [...dag.blocks, inline(block('<script>')), inline(folder(dag.root))])
      expect([await read(peer, raw(one)), (await blockAt(peer, one)).status]).toEqual([404, 204])
  })

  it('serves the blocks within a pin by their own CIDs, also behind a proxy pin', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    const [plain, proxied] = [tree('plain'), await pinned(peer.repo, tree('proxied'))]
    for (const dag of [plain, proxied]) await upload(peer, dag)
    await peer.repo.pins.rm(proxied.cid)
    for (const one of [...plain.blocks, ...proxied.blocks].reverse())
      expect(await read(peer, raw(one))).toEqual(bytesOf(one))
  })

  it('needs no search of its pins for a client that walks a DAG from the root', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    const dag = tree('walked')
    await upload(peer, dag)
    await heldBy(dag.cid, peer)
    const ls = vi.spyOn(peer.repo.pins, 'ls')
    for (const one of dag.blocks) expect(await read(peer, raw(one))).toEqual(bytesOf(one))
    expect(ls.mock.calls.filter(([{ type }]) => type === 'indirect')).toEqual([])
  })

  it('serves one block of a direct pin, and the rest only if another pin keeps it', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    const dag = tree('direct')
    await putAll(peer.repo, dag.blocks)
    await peer.http(`POST /pins/${dag.inner.cid}?mode=direct`)
    await heldBy(dag.inner.cid, peer)
    const [file] = dag.files
    const readAll = async () => [
      await read(peer, raw(dag.inner)),
      await read(peer, `${dag.inner.cid}/000000`),
      await read(peer, raw(file)),
      (await blockAt(peer, dag.inner, file)).status,
    ]
    expect(await readAll()).toEqual([bytesOf(dag.inner), 404, 404, 204])
    await expect(read(peer, `${dag.inner.cid}?format=car`)).rejects.toThrow('terminated')

    await upload(peer, dag)
    expect(await readAll()).toEqual([bytesOf(dag.inner), bytesOf(file), bytesOf(file), 200])
  })

  it('does not follow the links that the bytes of a pin would have under another codec', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    const dag = tree('codec')
    await putAll(peer.repo, dag.blocks)
    const root = block(dag.root.bytes)
    await upload(peer, { root, blocks: [root] })
    expect(await read(peer, `${dag.cid}/${FIRST_FILE}`)).toBe(404)
  })

  it('does not follow the links that a block within a pin would have under another codec', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    const secret = await pinned(peer.repo, tree('secret'))
    const disguised = block(secret.inner.bytes)
    const root = folder(disguised)
    await upload(peer, { root, blocks: [root, disguised] })
    expect(await read(peer, raw(disguised))).toEqual(bytesOf(disguised))
    expect([
      await read(peer, `${secret.inner.cid}/000000`),
      await read(peer, raw(secret.files[0])),
      (await blockAt(peer, secret.inner, secret.files[0])).status,
    ]).toEqual([404, 404, 204])
  })

  it('neither searches nor rehashes a pin for a made-up CID that ends as one of its blocks does', async () => {
    const peer = await peerWith({ ...WITH_GATEWAY, onError: () => {} })
    const dag = tree('lookalike')
    await upload(peer, dag)
    await heldBy(dag.cid, peer)
    const bytes = Uint8Array.from(dag.files[0].cid.bytes)
    bytes[5] ^= 1
    const [ls, mend] = [vi.spyOn(peer.repo.pins, 'ls'), vi.spyOn(Tracker.prototype, 'mend')]
    onTestFinished(() => mend.mockRestore())
    // The repo cannot tell it from a block that it has lost.
    expect(await read(peer, raw({ cid: CID.decode(bytes) }))).toBe(503)
    expect([mend.mock.calls, ls.mock.calls.filter(([{ type }]) => type === 'indirect')]).toEqual([[], []])
  })

  it('searches its pins for one block at a time', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    const dag = tree('many', 20)
    await upload(peer, dag)
    await heldBy(dag.cid, peer)
    const ls = peer.repo.pins.ls
    let [running, most] = [0, 0]
    vi.spyOn(peer.repo.pins, 'ls').mockImplementation(async function* (query) {
      if (query.type !== 'indirect') return yield* ls(query)
      most = Math.max(most, ++running)
      const pins = await all(ls(query))
      await sleep(5)
      running--
      yield* pins
    })
    expect(await Promise.all(dag.files.map((file) => read(peer, raw(file))))).toEqual(dag.files.map(bytesOf))
    expect(most).toBe(1)
  })

  it('answers 503 for a pin whose blocks it lacks, and tells the operator why', async () => {
    const onError = vi.fn()
    const peer = await peerWith({ ...WITH_GATEWAY, onError })
    await peer.http(`POST /pins/${HELLO}`)
    expect([await read(peer, HELLO), (await blockAt(peer, { cid: HELLO })).status]).toEqual([503, 503])
    expect(onError.mock.calls[0][0].message).toContain(`Cannot read the pin ${HELLO} now.`)
  })

  it('tells IPFS nodes that it has what is pinned, and nothing else', async () => {
    const peer = await peerWith(WITH_GATEWAY)
    await peer.add('hello world\n')
    const providersOf = async (cid) =>
      (await gatewayOf(peer)(`GET /routing/v1/providers/${cid}`)).json.Providers
    expect([await providersOf(HELLO), await providersOf(block('other').cid)]).toMatchObject([
      [{ Addrs: [`/ip4/127.0.0.1/tcp/${new URL(peer.urls.gateway).port}/http`] }],
      [],
    ])
  })

  it('gives a block through the REST API only along links, and never as a page', async () => {
    const peer = await peerWith()
    const [dag, other] = [tree('<html>'), await pinned(peer.repo, tree('other'))]
    await upload(peer, dag)
    expect(await blockAt(peer, dag.root, dag.inner, dag.files[0])).toMatchObject({
      text: '<html> 0',
      headers: { 'content-type': 'application/vnd.ipld.raw', 'x-content-type-options': 'nosniff' },
    })
    expect((await blockAt(peer, dag.root, other.root)).status).toBe(204)
    expect((await blockAt(peer, dag.root, other.inner, other.files[0])).status).toBe(204)
    for (const body of ['', 'nonsense', `${dag.cid} nonsense`])
      expect((await peer.http('POST /block', body)).status).toBe(400)
  })
})

describe('who may read', () => {
  async function peerWithDag(options) {
    const [peer, dag] = [await peerWith({ ...WITH_GATEWAY, ...options }), tree('access')]
    await upload(peer, dag, '', bearer(ADMIN))
    return { peer, dag, ask: (headers) => gatewayOf(peer, headers)(`GET /ipfs/${dag.cid}/${FIRST_FILE}`) }
  }

  it('without a token, is any program of this machine, but no page of another site', async () => {
    const { peer, dag, ask } = await peerWithDag()
    expect(await fetchedFrom(peer.urls.gateway, dag.cid)).toEqual(hashesOf(dag.blocks))
    for (const headers of [{ origin: 'https://site.example' }, { host: 'site.example' }])
      expect(await ask(headers)).toMatchObject({
        status: 403,
        text: expect.stringContaining('public_gateway'),
      })
  })

  it('cannot be everyone without an address', async () => {
    await expect(peerWith({ publicGateway: true })).rejects.toThrow(/Set listen.gateway/)
  })

  it('has to be said for an address other than loopback', async () => {
    const listen = { ...WITH_GATEWAY.listen, gateway: '0.0.0.0:0' }
    await expect(peerWith({ listen })).rejects.toThrow(/needs a token.*public_gateway/)
  })

  it('with a token, is whoever brings it, and no shared cache keeps the answer', async () => {
    const { peer, dag, ask } = await peerWithDag({ token: ADMIN })
    for (const headers of [{}, bearer('another-token-than-that')])
      expect(await ask(headers)).toMatchObject({ status: 401, headers: { 'www-authenticate': 'Bearer' } })
    expect(await read(peer, HELLO)).toBe(401)
    const { text, headers } = await ask(bearer(ADMIN))
    expect([text, headers['cache-control'], headers['access-control-allow-origin']]).toEqual([
      'access 0',
      'private, no-cache',
      undefined,
    ])
    expect(await fetchedFrom(peer.urls.gateway.replace('//', `//any:${ADMIN}@`), dag.cid)).toEqual(
      hashesOf(dag.blocks),
    )
  })

  it("as a customer, reads only beneath its own roots, and cannot tell another's CID from an unknown one", async () => {
    const { peer, dag, ask } = await peerWithDag({ token: ADMIN })
    const [admin, other] = [adminOf(peer), tree('other')]
    await upload(peer, other, '', bearer(ADMIN))
    const [alice, bob] = [await admin.customer('alice'), await admin.customer('bob')]
    const request = await alice.reach('pinned', dag)
    await bob.reach('pinned', other)
    const headers = bearer(alice.token)
    expect(await ask(headers)).toMatchObject({
      text: 'access 0',
      headers: { 'cache-control': 'private, no-cache' },
    })
    expect(String(await read(peer, `${dag.cid.toV0()}/${FIRST_FILE}`, headers))).toBe('access 0')
    expect(await fetchedFrom(peer.urls.gateway.replace('//', `//any:${alice.token}@`), dag.cid)).toEqual(
      hashesOf(dag.blocks),
    )

    const rest = restOf(peer.urls.api, headers)
    async function answersTo(one) {
      const paths = [
        `/ipfs/${one.cid}`,
        `/ipfs/${one.cid}/000000?format=car`,
        `/routing/v1/providers/${one.cid}`,
      ]
      const answers = await Promise.all([
        ...paths.map((path) => gatewayOf(peer, headers)(`GET ${path}`)),
        blockAt(rest, one),
      ])
      return answers.map(({ status, text, headers }) => [status, text, Object.keys(headers)])
    }
    const unknown = await answersTo(tree('unknown'))
    expect(unknown.map(([status]) => status)).toEqual([403, 403, 200, 403])
    for (const one of [other.root, other.inner, dag.inner]) expect(await answersTo(one)).toEqual(unknown)
    expect((await blockAt(rest, dag.root, other.root)).status).toBe(204)

    await alice.remove(request)
    expect(await answersTo(dag)).toEqual(unknown)
    await admin.http(`DELETE /tokens/${bob.id}`)
    expect(await read(peer, raw(other), bearer(bob.token))).toBe(401)
  })

  it('is nobody, for content that no customer has been charged for', async () => {
    const { peer } = await peerWithDag({ token: ADMIN, publicGateway: true })
    const [admin, free] = [adminOf(peer), block('free')]
    const root = folder(free, block('withheld'))
    await putAll(peer.repo, [root, free])
    await (await admin.customer('alice', 1000)).reach('failed', root)
    const readAll = async () => [await read(peer, raw(root)), await read(peer, `${root.cid}/000000`)]
    expect(await readAll()).toEqual([404, 404])
    await admin.http(`POST /pins/${root.cid}?mode=direct`)
    expect([...(await readAll()), await read(peer, raw(free))]).toEqual([bytesOf(root), 404, 404])
  })

  it('needs a token on a peer without one, once the cluster has customers', async () => {
    const { peer, dag, ask } = await peerWithDag({ token: ADMIN })
    const alice = await adminOf(peer).customer('alice')
    await alice.reach('pinned', dag)
    await peer.close()
    await peer.start({ token: undefined })
    expect([await ask({}), await ask(bearer(alice.token))]).toMatchObject([
      { status: 401 },
      { status: 200, headers: { 'cache-control': 'private, no-cache' } },
    ])
  })

  it('with a public gateway, is anyone, while the REST API still wants the token', async () => {
    const { peer, dag, ask } = await peerWithDag({ token: ADMIN, publicGateway: true })
    const { text, headers } = await ask({ host: 'site.example', origin: 'https://other.example' })
    expect([text, headers['cache-control']]).toEqual(['access 0', expect.stringMatching(/^public/)])
    expect(await fetchedFrom(peer.urls.gateway, dag.cid)).toEqual(hashesOf(dag.blocks))
    expect((await blockAt(peer, dag.root)).status).toBe(401)
  })
})

describeWithEtcd('a cluster of several', () => {
  const etcd = useEtcd()

  it('serves a pin through a peer that holds none of it, and stores none of it there', async () => {
    const { a, b } = await clusterOn(etcd, 'ab', WITH_GATEWAY)
    // The zeros are one block many times over.
    const content = Buffer.concat([randomBytes(3_000_000), Buffer.alloc(6_000_000)])
    const [cid, dag, before] = [await a.add(content, on(a)), tree('far'), await stored(b.repo)]
    await upload(a, dag, on(a))
    expect(content.equals(await read(b, cid))).toBe(true)
    expect(await read(b, cid, { range: 'bytes=2000000-2000009' })).toEqual(
      content.subarray(2_000_000, 2_000_010),
    )
    expect(await read(b, raw(dag.files[1]))).toEqual(bytesOf(dag.files[1]))
    expect(await fetchedFrom(b.urls.gateway, dag.cid)).toEqual(hashesOf(dag.blocks))
    expect([await read(b, HELLO), await stored(b.repo)]).toEqual([404, before])
  })

  it.each(['damaged', 'missing'])(
    'takes a block that is %s from another holder, and mends its copy',
    async (fault) => {
      const { a, b } = await clusterOn(etcd, 'ab', WITH_GATEWAY)
      const dag = tree(fault)
      const [file] = dag.files
      await upload(a, dag)
      await heldBy(dag.cid, a, b)
      if (fault === 'missing') await b.repo.blocks.delete(file.cid, { force: true })
      else await b.repo.blocks.put(file.cid, Buffer.from('wrong'))
      expect(await read(b, `${dag.cid}/${FIRST_FILE}`)).toEqual(bytesOf(file))
      await eventually(() => b.repo.blocks.get(file.cid).then(Buffer.from, String)).toEqual(bytesOf(file))
    },
  )

  it("finds a block behind another peer's proxy pin, even if that peer has lost the proxy's own block", async () => {
    const { a, b } = await clusterOn(etcd, 'ab', WITH_GATEWAY)
    const dag = await pinned(a.repo, tree('proxied'))
    await upload(a, dag, on(a))
    await heldBy(dag.cid, a)
    await a.repo.pins.rm(dag.cid)
    const [proxy] = await all(a.repo.pins.ls())
    await a.repo.blocks.delete(proxy.cid, { force: true })
    expect(await read(b, raw(dag.files[0]))).toEqual(bytesOf(dag.files[0]))
  })

  it('answers 503 for what only a stopped peer has, also within its DAG', async () => {
    const { a, b } = await clusterOn(etcd, 'ab', WITH_GATEWAY)
    const dag = tree('lonely')
    await upload(a, dag, on(a))
    await a.close()
    for (const path of [raw(dag.files[0]), dag.cid, `${dag.cid}/${FIRST_FILE}`, `${dag.cid}?format=car`])
      expect(await read(b, path)).toBe(503)
  })

  it('still answers 404 for an unknown CID, if no pin can be on the stopped peer alone', async () => {
    const { a, b, c } = await clusterOn(etcd, 'abc', WITH_GATEWAY)
    const dag = tree('twice')
    await upload(a, dag, on(a, b))
    await heldBy(dag.cid, a, b)
    await a.close()
    expect([await read(c, raw(dag.files[0])), await read(c, HELLO)]).toEqual([bytesOf(dag.files[0]), 404])
  })

  it('answers 503 while etcd cannot be asked', async () => {
    const relay = await relayTo(etcd.members[0])
    const a = await (await clusterOn(etcd, '', WITH_GATEWAY)).join('a', { endpoints: [relay.url] })
    await a.add('hello world\n')
    relay.passes = () => 'cut'
    expect(await Promise.all([read(a, HELLO), read(a, block('unknown').cid)])).toEqual([503, 503])
    relay.passes = () => true
  })

  it('does not take a 404, which proves nothing, for the answer of a peer about a block', async () => {
    const peers = await clusterOn(etcd, 'ab', WITH_GATEWAY)
    const { a, b } = peers
    const [dag, refused] = [tree('old'), []]
    await upload(a, dag, on(a))
    const { host } = new URL(a.urls.peers)
    const advertise = await relayedBy(a.urls.peers, (path, pass, response) =>
      path.startsWith('/peer/enclosing-pin/') && refused.push(path)
        ? response
            .writeHead(404, { 'content-type': 'application/json' })
            .end('{"message":"There is no such route."}')
        : pass(),
    )
    await a.close()
    await a.start({ advertise, listen: { ...WITH_GATEWAY.listen, peers: host } })
    await eventually(async () => [await read(b, raw(dag.files[0])), refused.length > 0]).toEqual([503, true])
    expect(await read(b, `${dag.cid}/${FIRST_FILE}`)).toEqual(bytesOf(dag.files[0]))
  })
})
