import { once } from 'node:events'
import { request } from 'node:http'
import { connect, createServer } from 'node:net'
import { buffer } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { carOf, collected, folder, hashesOf, leaves, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf } from '../../../testing/data.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { faultyGateway, section } from '../../../testing/faulty-gateway.js'
import { ADMIN, adminOf } from './customers.js'
import { clusterOn, eventually, importInto, joinBehind, peerWith, relayedBy } from './peers.js'

const cidsOf = (items) => items.map(({ cid }) => String(cid)).sort()
const originOf = ({ url }) => `/ip4/127.0.0.1/tcp/${new URL(url).port}/http`
const single = (leaf) => ({ cid: leaf.cid, blocks: [leaf] })

async function expectWhole({ repo }, blocks) {
  await collected(repo)
  expect([await stored(repo), await all(repo.verify())]).toEqual([[...new Set(hashesOf(blocks))], []])
}

describeWithEtcd('a copy from another peer', () => {
  const etcd = useEtcd()

  /** `asked` has the paths of the requests for blocks that `a` has had. It answers 404 to those that it `lacks`. */
  async function noted(lacks = () => false) {
    const [peers, asked] = [await clusterOn(etcd, 'b'), []]
    const a = await joinBehind(peers, 'a', (port) =>
      relayedBy(`http://127.0.0.1:${port}`, (path, pass, response) => {
        if (/blocks|ipfs/.test(path)) asked.push(path)
        return lacks(path) ? response.writeHead(404).end() : pass()
      }),
    )
    return { a, b: peers.b, asked }
  }

  it('takes a few requests for a DAG of many blocks', async () => {
    const [{ a, b, asked }, dag] = [await noted(), tree('wide', 500)]
    await putAll(a.repo, dag.blocks)
    await a.http(`POST /pins/${dag.cid}`)
    await eventually(() => a.holdersOf(dag.cid)).toEqual([...'ab'])
    await expectWhole(b, dag.blocks)
    expect(asked.length).toBeLessThan(4)
  })

  it('takes a few requests for hundreds of small pins', async () => {
    const { a, b, asked } = await noted()
    const dags = [...leaves(300).map(single), ...Array.from({ length: 100 }, (_, n) => tree(`small ${n}`))]
    const blocks = dags.flatMap(({ blocks }) => blocks)
    await putAll(a.repo, blocks)
    await importInto(a, dags)
    await eventually(b.localPins).toEqual(cidsOf(dags))
    await expectWhole(b, blocks)
    expect(asked.length).toBeLessThan(100)
  })

  it('comes block by block from a peer that has only that route', async () => {
    const { a, b } = await noted((path) => /^\/peer\/(ipfs|blocks$)/.test(path))
    const dags = Array.from({ length: 20 }, (_, n) => tree(`old ${n}`))
    const blocks = dags.flatMap(({ blocks }) => blocks)
    await putAll(a.repo, blocks)
    await importInto(a, dags)
    await eventually(b.localPins).toEqual(cidsOf(dags))
    await expectWhole(b, blocks)
  })

  /** The others get from `a` what `answer` sends, which is given the true answer to each request with this path. */
  function altering(peers, pattern, answer) {
    return joinBehind(peers, 'a', (port) => {
      const url = `http://127.0.0.1:${port}`
      return relayedBy(url, async (path, pass, response) => {
        if (!pattern.test(path)) return await pass()
        const { method, headers } = response.req
        const [given] = await once(response.req.pipe(request(url, { method, path, headers })), 'response')
        response.setHeader('stowage-proof', given.headers['stowage-proof'])
        await answer(response, await buffer(given))
      })
    })
  }

  it('takes a block once that the pins of a burst share', async () => {
    const [peers, shared] = [await clusterOn(etcd, 'b'), block('shared'.padEnd(100_000))]
    let sent = 0
    const a = await altering(peers, /blocks$/, (response, body) => {
      sent += body.length
      response.end(body)
    })
    const files = leaves(100)
    const roots = files.map((file) => folder(shared, file))
    await putAll(a.repo, [shared, ...files, ...roots])
    await importInto(a, roots)
    await eventually(peers.b.localPins).toEqual(cidsOf(roots))
    expect(Math.floor(sent / shared.bytes.length)).toBeOneOf([1, 2, 3])
  })

  it('comes by itself if the answer for its batch never ends', async () => {
    const peers = await clusterOn(etcd, 'b', { stallTimeout: 2000 })
    const a = await altering(peers, /blocks$/, async (response) => {
      response.write(await carOf([], []))
      for (; !response.destroyed; await sleep(100)) response.write(section(block('unasked')))
    })
    const files = leaves(40)
    await putAll(a.repo, files)
    await importInto(a, files)
    await eventually(peers.b.localPins).toEqual(cidsOf(files))
  })

  it('leaves no connection open for an answer that it does not read', async () => {
    const [peers, dag, unread] = [await clusterOn(etcd, 'b'), tree('unread'), []]
    const a = await altering(peers, /format=car/, (response) => {
      unread.push(response.setHeader('content-type', 'text/html'))
      response.write('no CAR')
    })
    await putAll(a.repo, dag.blocks)
    await a.http(`POST /pins/${dag.cid}`)
    await eventually(peers.b.localPins).toEqual(cidsOf([dag]))
    await eventually(() => unread.map(({ destroyed }) => destroyed)).toEqual([true])
  })

  it('gives each pin of a burst the outcome that it would have had alone', async () => {
    const { a, b } = await clusterOn(etcd, 'ab')
    const [large, direct, damaged, owners, lying, partial] = [
      tree('large', 40),
      ...['direct', 'damaged', 'owners', 'lying', 'partial'].map((label) => tree(label)),
    ]
    const [plain, sharing] = [leaves(40).map(single), folder(large.files[0], damaged.files[0])]
    const sound = [...plain, large, damaged, owners, { cid: sharing.cid, blocks: [sharing] }]
    await putAll(
      a.repo,
      [...sound, direct, lying].flatMap(({ blocks }) => blocks),
    )
    await putAll(a.repo, partial.blocks.slice(0, -1))
    await a.repo.blocks.put(lying.files[0].cid, bytes('damage'))
    await b.repo.blocks.put(damaged.files[0].cid, bytes('damage'))

    await importInto(a, [...sound, { cid: direct.cid, fields: { mode: 'direct' } }, lying, partial])
    await eventually(b.localPins).toEqual(cidsOf([...sound, direct]))
    for (const { cid } of [lying, partial])
      await eventually(() => a.statusOf(cid)).toEqual({ a: 'pin_error', b: 'pin_error' })
    for (const { cid } of [lying, partial]) await a.http(`DELETE /pins/${cid}`)
    await eventually(async () => (await b.http('GET /metrics')).text).toContain('pins_unsettled 0')
    await expectWhole(b, [...sound.flatMap(({ blocks }) => blocks), direct.root])
  })

  it("leaves the owner's pin as it is in a burst", async () => {
    const [peer, dags] = [await peerWith(), leaves(40).map(single)]
    await putAll(
      peer.repo,
      dags.flatMap(({ blocks }) => blocks),
    )
    await peer.repo.pins.add(dags[20].cid, { name: 'mine' })
    await importInto(peer, dags)
    await eventually(async () => (await peer.http('GET /metrics')).text).toContain('pins_held 40\n')
    for (const { cid } of dags) await peer.http(`DELETE /pins/${cid}`)
    await eventually(() => all(peer.repo.pins.ls())).toMatchObject([{ cid: dags[20].cid, name: 'mine' }])
  })

  it('is not left behind by a pin that is removed while its batch is being pinned', async () => {
    const [peer, dags] = [await peerWith(), leaves(40).map(single)]
    await putAll(
      peer.repo,
      dags.flatMap(({ blocks }) => blocks),
    )
    const { addAll } = peer.repo.pins
    let removed = ''
    vi.spyOn(peer.repo.pins, 'addAll').mockImplementation(async (cids, options) => {
      if (cids.length > 1 && removed === '') {
        removed = String(cids[0])
        await peer.http(`DELETE /pins/${removed}`)
      }
      return await addAll(cids, options)
    })
    await importInto(peer, dags)
    await eventually(() => removed).not.toBe('')
    await eventually(async () => (await peer.http('GET /metrics')).text).toContain('pins_unsettled 0')
    expect(await peer.localPins()).toEqual(cidsOf(dags).filter((cid) => cid !== removed))
  })

  it('goes on over a slow line that serves its connections one after another', async () => {
    const [peers, events] = [await clusterOn(etcd, 'b', { stallTimeout: 1000 }), []]
    let line = Promise.resolve()
    const a = await joinBehind(peers, 'a', async (port) => {
      const relay = createServer((near) => {
        const far = connect(port, '127.0.0.1')
        for (const socket of [near, far]) socket.on('error', () => {})
        near.on('close', () => far.destroy()).pipe(far)
        far.on('data', (data) => {
          for (let at = 0; at < data.length; at += 4000)
            line = line
              .then(() => (data.length < 1000 ? 0 : sleep(50)))
              .then(() => near.write(data.subarray(at, at + 4000)))
        })
      })
      await once(relay.listen(0, '127.0.0.1'), 'listening')
      onTestFinished(() => void relay.close())
      return `http://127.0.0.1:${relay.address().port}`
    })
    const files = Array.from({ length: 8 }, (_, n) => block(`${n}`.padEnd(40_000)))
    await putAll(a.repo, files)
    const { b } = peers
    await Promise.all(files.map(({ cid }) => a.http(`POST /pins/${cid}`)))
    await eventually(async () => {
      events.push(...(await b.http('GET /pins?local=true')).text.matchAll(/"attempt_count":[1-9]/g))
      return await b.localPins()
    }).toEqual(cidsOf(files))
    expect(events).toEqual([])
  })

  it("is not asked of the operator's gateway while a peer has it", async () => {
    const dag = tree('near')
    const far = await faultyGateway(dag.blocks)
    const { a, b } = await clusterOn(etcd, 'ab', { fetchFrom: [far.url] })
    await putAll(a.repo, dag.blocks)
    await a.http(`POST /pins/${dag.cid}`)
    await eventually(b.localPins).toEqual(cidsOf([dag]))
    expect(far.asked).toEqual([])
  })
})

it("reports no copy as pinned that a customer's request has shown to be damaged, until it is mended", async () => {
  const [peer, dag] = [await peerWith({ token: ADMIN }), tree('measured')]
  const admin = adminOf(peer)
  await putAll(peer.repo, dag.blocks)
  await admin.http(`POST /pins/${dag.cid}`)
  await eventually(() => admin.statusOf(dag.cid)).toEqual({ one: 'pinned' })
  await peer.repo.blocks.put(dag.files[0].cid, bytes('damage'))

  const alice = await admin.customer('alice')
  const request = await alice.add(dag)
  await eventually(() => admin.errorsOf(dag.cid)).toContain(`Block ${dag.files[0].cid} is damaged`)
  await alice.remove(request)
  const attempts = async () => (await admin.http(`GET /pins/${dag.cid}`)).json.peer_map[peer.id].attempt_count
  await eventually(attempts).toBeGreaterThan((await attempts()) + 1)
  await putAll(peer.repo, dag.blocks)
  await eventually(() => admin.statusOf(dag.cid)).toEqual({ one: 'pinned' })
})

describe('a pin that no peer has', () => {
  const dag = tree('far', 30)
  const settled = (peer, status) => eventually(() => peer.statusOf(dag.cid)).toEqual({ one: status })

  it("comes from the operator's gateways, past one that lies", async () => {
    const lying = await faultyGateway(dag.blocks, ({ response }) => response.end('lie'))
    const peer = await peerWith({ fetchFrom: [lying.url, (await faultyGateway(dag.blocks)).url] })
    await peer.http(`POST /pins/${dag.cid}`)
    await settled(peer, 'pinned')
    await expectWhole(peer, dag.blocks)
  })

  it("is no failure of the peer's if it does not fit a customer's quota", async () => {
    const admin = adminOf(
      await peerWith({ token: ADMIN, fetchFrom: [(await faultyGateway(dag.blocks)).url] }),
    )
    await (await admin.customer('alice', 100)).reach('failed', dag)
    await eventually(async () => (await admin.http('GET /metrics')).text).toContain('pins_unsettled 0')
    expect((await admin.http('GET /metrics')).text).toContain('stowage_cluster_copy_failures_total 0')
  })

  it('takes one block if it is direct', async () => {
    const peer = await peerWith({ fetchFrom: [(await faultyGateway(dag.blocks)).url] })
    await peer.http(`POST /pins/${dag.cid}?mode=direct`)
    await settled(peer, 'pinned')
    expect(await stored(peer.repo)).toEqual(hashesOf([dag.root]))
  })

  it('fails with what each gateway has done, and without its password', async () => {
    const { url } = await faultyGateway(dag.blocks.slice(0, -1))
    const peer = await peerWith({ fetchFrom: [url.replace('//', '//user:hidden@')] })
    await peer.http(`POST /pins/${dag.cid}`)
    await eventually(() => peer.errorsOf(dag.cid)).toContain(
      `No peer or gateway has given block ${dag.files.at(-1).cid} (${url} `,
    )
    expect([await peer.errorsOf(dag.cid), await peer.localPins()]).toEqual([
      expect.not.stringContaining('hidden'),
      [],
    ])
  })

  it.each([
    ['the REST API', (peer, origins) => peer.http(`POST /pins/${dag.cid}?origins=${origins}`)],
    [
      'the Pinning Service API',
      (peer, origins) => peer.service('POST /pins', JSON.stringify({ cid: String(dag.cid), origins })),
    ],
  ])('comes from an origin that is given to %s only where that is allowed', async (_, pin) => {
    const [other, allowed] = [await faultyGateway(dag.blocks), await faultyGateway(dag.blocks)]
    const peer = await peerWith({ allowedOrigins: [new URL(allowed.url).host] })
    await pin(peer, [originOf(other)])
    await settled(peer, 'pin_error')
    await pin(peer, [originOf(other), originOf(allowed)])
    await settled(peer, 'pinned')
    expect(other.asked).toEqual([])
  })

  it('follows no redirect from an allowed origin', async () => {
    const other = await faultyGateway(dag.blocks)
    const allowed = await faultyGateway([], ({ cid, response }) =>
      response.writeHead(302, { location: `${other.url}/ipfs/${cid}?format=raw` }).end(),
    )
    const peer = await peerWith({ allowedOrigins: [new URL(allowed.url).host] })
    await peer.http(`POST /pins/${dag.cid}?origins=${originOf(allowed)}`)
    await eventually(() => peer.errorsOf(dag.cid)).toMatch(/\(an origin answered with a redirect/)
    expect(other.asked).toEqual([])
  })

  it.each([
    [{ fetchFrom: 'http://127.0.0.1:1' }, /fetchFrom is a list/],
    [{ fetchFrom: ['127.0.0.1:1'] }, /begins with http:\/\//],
    [{ allowedOrigins: ['*'] }, /An allowed origin is/],
  ])('is not fetched by a peer with %j, which does not start', async (options, message) => {
    expect((await errorOf(peerWith(options))).message).toMatch(message)
  })
})
