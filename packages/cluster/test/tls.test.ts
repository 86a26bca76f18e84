import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { expect, it, onTestFinished } from 'vitest'
import { serverCertificate } from '../../../testing/certificates.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { freePort } from '../../../testing/ports.js'
import { clientOf } from '../../http/test/client.js'
import { clusterOn, eventually, HELLO, peerWith, restOf } from './peers.js'
import { gatewayOf, heldBy, on, WITH_GATEWAY } from './readers.js'

async function newTls() {
  const { cert, key, ca } = await serverCertificate(tempFolder())
  return { cert, key: String(key), ca }
}

/** Makes a peer's clients trust an authority. */
const trusting = (peer, { ca }) => Object.assign(peer, restOf(peer.urls.api, {}, { ca }))
const textAt = async (peer, cid, { ca }) => (await gatewayOf(peer, {}, { ca })(`GET /ipfs/${cid}`)).text

/** A port that leads to another, and all the bytes that have crossed it. */
async function tapTo(port) {
  const pieces = []
  const server = createServer((near) => {
    const far = connect(port, '127.0.0.1')
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from
        .on('data', (piece) => pieces.push(piece))
        .on('error', () => to.destroy())
        .pipe(to)
      onTestFinished(() => from.destroy())
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  return { port: server.address().port, seen: () => Buffer.concat(pieces) }
}

it('refuses to tell the others an http address for a listener that speaks TLS', async () => {
  await expect(peerWith({ tls: await newTls(), advertise: 'http://127.0.0.1:9096' })).rejects.toThrow(
    /advertise has to begin with https/,
  )
})

describeWithEtcd('peers with certificates', () => {
  const etcd = useEtcd()

  it('speak TLS on every listener, and nothing else', async () => {
    const tls = await newTls()
    const a = await (await clusterOn(etcd, '', WITH_GATEWAY)).join('a', { tls })
    await trusting(a, tls).add('hello world\n')
    const requests = {
      api: 'GET /id',
      pinning: 'GET /pins',
      peers: 'POST /peer/gc',
      gateway: `GET /ipfs/${HELLO}`,
    }
    const statuses = {}
    for (const [name, url] of Object.entries(a.urls)) {
      statuses[name] = (await clientOf(url, {}, tls)(requests[name])).status
      await expect(clientOf(url.replace('https:', 'http:'))(requests[name])).rejects.toMatchObject({
        code: 'ECONNRESET',
      })
    }
    expect(statuses).toEqual({ api: 200, pinning: 200, peers: 403, gateway: 200 })
  })

  it.each([
    ['https', false],
    ['http', true],
  ])('copy and read over %s, where blocks cross in the clear: %s', async (scheme, isClear) => {
    const { ca, ...pair } = await newTls()
    const tls = { ca, ...(scheme === 'https' && pair) }
    const port = await freePort()
    const tap = await tapTo(port)
    const peers = await clusterOn(etcd, '', { ...WITH_GATEWAY, tls })
    const b = trusting(await peers.join('b'), tls)
    const listen = { ...WITH_GATEWAY.listen, peers: String(port) }
    const a = trusting(await peers.join('a', { listen, advertise: `${scheme}://127.0.0.1:${tap.port}` }), tls)
    const contents = [0, 1].map(() => randomBytes(50_000).toString('hex'))
    await heldBy(await a.add(contents[0]), a, b)
    expect(await textAt(b, await a.add(contents[1], on(a)), tls)).toBe(contents[1])
    expect(tap.seen().length).toBeGreaterThan(200_000)
    expect(contents.map((content) => tap.seen().includes(content.slice(0, 32)))).toEqual([isClear, isClear])
  })

  it('warn at their start if the certificate does not name their address', async () => {
    const [peers, tls, warnings] = [await clusterOn(etcd, ''), await newTls(), []]
    const onError = ({ message }) => warnings.push(message)
    await peers.join('a', { tls, onError })
    expect(warnings).toEqual([])
    await peers.join('b', { tls, onError, advertise: `https://localhost:${await freePort()}` })
    expect(warnings).toEqual([expect.stringMatching(/localhost:\d+, which its certificate does not name/)])
  })

  it('turn TLS on one by one, while pins are copied and read between all', async () => {
    const tls = await newTls()
    const peers = await clusterOn(etcd, 'abc', WITH_GATEWAY)
    const all = Object.values(peers)
    for (const step of [{ ca: tls.ca }, tls])
      for (const peer of all) {
        await peer.close()
        trusting(await peer.start({ tls: step }), tls)
        for (const from of all)
          await eventually(async () => Object.keys(await from.statusOf(HELLO)).length).toBe(3)
        for (const from of all) {
          const content = randomBytes(16).toString('hex')
          await heldBy(await from.add(`copied ${content}`), ...all)
          const cid = await from.add(content, on(from))
          for (const to of all) expect(await textAt(to, cid, tls)).toBe(content)
        }
      }
    expect(all.map(({ urls }) => new URL(urls.peers).protocol)).toEqual(['https:', 'https:', 'https:'])
  })

  it.each([
    [
      'an unknown authority',
      ({ cert, key }) => [{ tls: { cert, key } }, {}],
      /certificate is not trusted.*tls\.ca/,
    ],
    [
      'another name',
      (tls, port) => [{ tls, advertise: `https://localhost:${port}` }, { tls }],
      /certificate is not for localhost/,
    ],
    ['no TLS', (tls, port) => [{ advertise: `https://127.0.0.1:${port}` }, { tls }], /does not speak TLS/],
  ])('say why they cannot reach a peer with %s', async (_, optionsOf, message) => {
    const [tls, port] = [await newTls(), await freePort()]
    const [ofA, ofB] = optionsOf(tls, port)
    const peers = await clusterOn(etcd, '')
    const a = trusting(
      await peers.join('a', { ...ofA, listen: { api: '0', pinning: '0', peers: String(port) } }),
      tls,
    )
    const b = trusting(await peers.join('b', ofB), tls)
    const cid = await a.add('hello world\n')
    const errorOf = async ({ id }) => (await b.http(`GET /pins/${cid}`)).json.peer_map[id].error
    await eventually(() => errorOf(a)).toMatch(message)
    await eventually(() => errorOf(b)).toMatch(message)
  })
})
