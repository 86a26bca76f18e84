import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { unixfs } from '@stowage/unixfs'
import { base58btc } from 'multiformats/bases/base58'
import { bases } from 'multiformats/basics'
import { CID } from 'multiformats/cid'
import { describe, expect, it } from 'vitest'
import { collected, hashesOf, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf } from '../../../testing/data.js'
import { eventually, formOf, HELLO, linesOf, peerWith } from './peers.js'

const TIME = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z$/)
const settled = (peer, cid, status) => eventually(() => peer.statusOf(cid)).toEqual({ one: status })

// What ipfs-cluster-ctl sends with every pin and add, set or not.
const PIN_DEFAULTS = 'mode=recursive&name=&replication-max=0&replication-min=0&shard-size=0&user-allocations='
const ADD_DEFAULTS = `${PIN_DEFAULTS}&chunker=size-262144&cid-version=0&format=&hash=sha2-256&hidden=false&layout=&local=false&no-pin=false&nocopy=false&progress=false&raw-leaves=false&recursive=false&shard=false&stream-channels=true&wrap-with-directory=false`

describe("the requests of IPFS Cluster's client", () => {
  it('id, peers ls, version and health', async () => {
    const { http, id } = await peerWith()
    expect(base58btc.baseDecode(id)).toHaveLength(38)
    const { version } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'))
    const shown = {
      id,
      peername: 'one',
      version,
      error: '',
      addresses: [],
      cluster_peers: [id],
      ipfs: { id, addresses: [], error: '' },
    }
    expect([(await http('GET /id')).json, linesOf(await http('GET /peers'))]).toMatchObject([shown, [shown]])
    expect([(await http('GET /version')).json, (await http('GET /health')).status]).toEqual([
      { version },
      204,
    ])
    expect((await http('GET /monitor/metrics')).json).toContain('freespace')
    const metrics = await http('GET /monitor/metrics/freespace')
    expect(metrics.json).toMatchObject([
      { name: 'freespace', peer: id, valid: true, value: String(metrics.json[0].weight) },
    ])
    expect(metrics.text).toMatch(/"expire":\d{19},/)
    expect((await http('GET /health/graph')).json).toMatchObject({
      cluster_id: id,
      cluster_links: { [id]: [] },
    })
    expect([(await http('GET /health/alerts')).json, (await http('GET /metrics')).text]).toEqual([
      [],
      expect.stringContaining('stowage_cluster_peers 1'),
    ])
  })

  it('add, pin add --wait, pin ls, status, recover, pin rm and ipfs gc', async () => {
    const peer = await peerWith()
    const { http, id } = peer
    expect([
      (await http('GET /allocations?filter=all')).status,
      (await http('GET /pins?local=false&filter=&cids=')).status,
    ]).toEqual([204, 204])
    const [body, headers] = await formOf(['a%20b.txt', 'hello world\n'])
    const added = await http(`POST /add?${ADD_DEFAULTS}`, body, {
      ...headers,
      'transfer-encoding': 'chunked',
    })
    expect([linesOf(added), added.headers.trailer]).toEqual([
      [{ name: 'a b.txt', cid: HELLO, size: 20, allocations: [] }],
      'X-Stream-Error',
    ])

    const pin = (
      await http(
        `POST /pins/ipfs/${HELLO}?${PIN_DEFAULTS}&name=greeting&meta-a=b&replication=1&expire-in=1h30m`,
      )
    ).json
    expect(pin).toEqual({
      ...{
        cid: HELLO,
        name: 'greeting',
        type: 'pin',
        mode: 'recursive',
        max_depth: -1,
        metadata: { a: 'b' },
      },
      ...{
        replication_factor_min: 1,
        replication_factor_max: 1,
        allocations: [id],
        user_allocations: [],
        origins: [],
      },
      ...{ expire_at: TIME, timestamp: TIME, shard_size: 0, pin_update: null, reference: null },
    })
    expect(Math.round((Date.parse(pin.expire_at) - Date.now()) / 60_000)).toBe(90)
    expect([
      linesOf(await http('GET /allocations?filter=pin')),
      (await http(`GET /allocations/${HELLO}`)).json,
    ]).toEqual([[pin], pin])

    await settled(peer, HELLO, 'pinned')
    const onPeer = {
      peername: 'one',
      ipfs_peer_id: id,
      status: 'pinned',
      timestamp: TIME,
      error: '',
      attempt_count: 0,
    }
    const info = {
      cid: HELLO,
      name: 'greeting',
      allocations: [id],
      created: TIME,
      peer_map: { [id]: onPeer },
    }
    for (const query of ['local=true', 'filter=pinned,error', `cids=${HELLO}&filter=pinned`])
      expect(linesOf(await http(`GET /pins?${query}`))).toMatchObject([info])
    expect([
      (await http('GET /pins?filter=error,queued,unpinned')).status,
      (await http(`GET /pins?cids=${HELLO}&filter=error`)).status,
      (await http('POST /pins/recover?local=false')).status,
    ]).toEqual([204, 204, 204])
    expect((await http(`POST /pins/${HELLO}/recover`)).json.cid).toBe(HELLO)

    expect((await http(`DELETE /pins/ipfs/${HELLO}`)).json).toEqual(pin)
    await settled(peer, HELLO, 'unpinned')
    expect((await http(`DELETE /pins/${HELLO}`)).json).toEqual({
      code: 404,
      message: expect.stringContaining('not part of the pinset'),
    })
    const [key] = hashesOf([CID.parse(HELLO)])
    expect((await http('POST /ipfs/gc')).json).toEqual({
      peer_map: { [id]: { peer: id, peername: 'one', keys: [{ key }] } },
    })
  })

  it.each([
    ['POST /pins/nonsense', 400, /not a CID/],
    [`POST /pins/${HELLO}?mode=indirect`, 400, /recursive or direct/],
    [`POST /pins/${HELLO}?replication-min=2&replication-max=1`, 400, /cannot be 2 to 1/],
    [`POST /pins/${HELLO}?replication-min=-1&replication-max=1`, 400, /-1 in both/],
    [`POST /pins/${HELLO}?replication=2`, 409, /not enough peers/],
    [`POST /pins/${HELLO}?expire-in=soon`, 400, /duration/],
    [`POST /pins/${HELLO}?expire-at=2001-01-01T00:00:00Z`, 400, /future/],
    [`POST /pins/${HELLO}?user-allocations=nobody`, 400, /no peer "nobody"/],
    [`POST /pins/${HELLO}?pin-update=${HELLO}`, 404, /not part/],
    ['POST /pins/ipns/name.test', 400, /Kubo/],
    ['POST /add', 400, /multipart/],
    ['POST /add?shard=true', 400, /shard/],
    ['GET /pins?filter=fine', 400, /not a status/],
    ['GET /pins?status=pinned', 400, /no parameter "status"/],
    ['GET /allocations?name=a', 400, /no parameter "name"/],
    ['POST /add?nocopy=True', 400, /nocopy/],
    [`POST /pins/${HELLO}?origins=example.org`, 400, /multiaddr/],
    ['DELETE /peers/one', 409, /No other peer/],
    ['DELETE /peers/nobody', 404, /no peer/],
  ])('%s is refused', async (line, code, message) => {
    const peer = await peerWith()
    expect(await peer.http(line)).toMatchObject({
      status: code,
      json: { code, message: expect.stringMatching(message) },
    })
    expect(await peer.pins()).toEqual([])
  })
})

describe('an upload', () => {
  it('of a tree gives the CIDs of a local add, and a path within it can be pinned', async () => {
    const peer = await peerWith()
    const large = Buffer.from(Array.from({ length: 200_000 }, (_, n) => n).join())
    const many = Array.from({ length: 300 }, (_, n) => [`top%2Fmany%2F${n}`, `${n}`])
    const parts = [
      ['top', '', 'application/x-directory'],
      ['top%2F%C3%A9+x', large],
      ['top%2Fempty', ''],
      ['top%2Flink', 'empty', 'application/symlink'],
      ...many,
    ]
    const added = linesOf(
      await peer.http('POST /add?cid-version=1&wrap-with-directory=true', ...(await formOf(...parts))),
    )
    const entries = [
      { path: 'top/é x', content: large },
      { path: 'top/empty', content: '' },
      { path: 'top/link', target: 'empty' },
    ]
    entries.push(...many.map(([, n]) => ({ path: `top/many/${n}`, content: n })))
    const local = await all(
      unixfs(peer.repo).addAll(entries, { cidVersion: 1, wrapWithDirectory: true, onlyHash: true }),
    )
    expect(added.map(({ name, cid }) => [name, cid])).toEqual(
      local.map(({ path, cid }) => [path, String(cid)]),
    )
    expect([await peer.localPins(), await collected(peer.repo)]).toEqual([[added.at(-1).cid], []])
    expect((await peer.http(`POST /pins/ipfs/${added.at(-1).cid}/top/%C3%A9%20x`)).json.cid).toBe(
      added[0].cid,
    )
  })

  it('of what is pinned already keeps that pin its settings and its time', async () => {
    const peer = await peerWith()
    await peer.add('a', 'name=kept&meta-a=1&replication=1')
    const [before] = await peer.pins()
    await peer.add('a', 'expire-in=1s&meta-b=2')
    expect(await peer.pins()).toEqual([{ ...before, metadata: { a: '1', b: '2' } }])
  })

  it('with one path twice is refused, with advice that a client can follow', async () => {
    const peer = await peerWith()
    const answer = await peer.http(
      'POST /add?stream-channels=false',
      ...(await formOf(['a', 'one'], ['a', 'two'])),
    )
    expect(answer.json).toEqual({ code: 400, message: 'Two entries need the path "a". Rename one.' })
  })

  it('of a CAR pins its root', async () => {
    const [peer, other] = [await peerWith(), await peerWith()]
    const { cid } = await pinned(other.repo, tree('car'))
    const car = Buffer.concat(await all(unixfs(other.repo).exportCar(cid)))
    expect(
      (await peer.http('POST /add?format=car&stream-channels=false', ...(await formOf(['a.car', car])))).json,
    ).toMatchObject([{ cid: String(cid) }])
    expect(await stored(peer.repo)).toEqual(await stored(other.repo))
  })

  it('leaves no pin if it is too large, cut short or empty', async () => {
    const peer = await peerWith({ maxUploadBytes: 100_000 })
    const [large, headers] = await formOf(['a', 'a'.repeat(3_000_000)])
    for (const more of [{}, { 'transfer-encoding': 'chunked' }])
      expect((await peer.http('POST /add', large, { ...headers, ...more })).status).toBe(413)
    for (const body of [large.subarray(0, 5000), large.subarray(0, 60), ''])
      expect((await peer.http('POST /add', body, headers)).status).toBe(400)

    const [two, twoHeaders] = await formOf(['a', 'a'], ['b', 'b'])
    expect(
      (await peer.http('POST /add', String(two).replace('form-data', 'attachment'), twoHeaders)).status,
    ).toBe(400)

    const [clash, clashHeaders] = await formOf(
      ...Array.from({ length: 400 }, (_, n) => [`d%2F${n % 399}`, '']),
    )
    const answer = await peer.http('POST /add', clash, clashHeaders)
    expect(answer.trailers['x-stream-error'] ?? answer.json.message).toMatch(/Two entries.*Rename one\.$/)
    expect([await peer.pins(), await peer.localPins()]).toEqual([[], []])
  })
})

describe('a cluster of one', () => {
  it('has its pins after a restart, and lets one expire', async () => {
    const peer = await peerWith()
    const [kept, brief] = [await peer.add('kept'), await peer.add('brief', 'expire-in=1s')]
    await peer.close()
    await peer.start()
    await settled(peer, brief, 'unpinned')
    expect([await peer.localPins(), await peer.statusOf(kept)]).toEqual([[kept], { one: 'pinned' }])
  })

  it('has one pin for all spellings of a CID', async () => {
    const peer = await peerWith()
    const cid = await peer.add('a', 'cid-version=1')
    for (const spelling of [`${cid}=`, CID.parse(cid).toString(base58btc)])
      expect((await peer.http(`POST /pins/${spelling}`)).json.cid).toBe(cid)
    expect(await peer.pins()).toHaveLength(1)
  })

  it('takes a CID in every base that Kubo takes, wherever it takes one', async () => {
    const { http, service, add } = await peerWith()
    const cid = await add('c', 'cid-version=1')
    expect(CID.parse(cid).toString(bases.base64)).toContain('/')
    for (const base of Object.values(bases).filter(
      ({ name }) => !/^(identity|base8|base10|base32z)$/.test(name),
    )) {
      const spelling = base.encode(CID.parse(cid).bytes)
      const escaped = encodeURIComponent(spelling)
      const lines = [`POST /pins/${escaped}`, `GET /pins/${escaped}`, `GET /allocations/${escaped}`]
      for (const line of [...lines, `GET /pins?cids=${escaped}`])
        expect((await http(line)).json.cid, line).toBe(cid)
      expect((await http('POST /allocations', spelling)).json.imported).toBe(1)
      expect((await service(`GET /pins?cid=${escaped}&status=queued,pinning,pinned`)).json.count).toBe(1)
    }
  })

  it("imports CIDs and short lines with the peer's replication, and a CID leaves a known pin as it is", async () => {
    const peer = await peerWith({ replicationMin: 1, replicationMax: 2 })
    const known = await peer.add('known', 'name=kept&replication=-1')
    const listed = Array.from({ length: 1100 }, (_, n) => String(block(`${n}`).cid))
    const lines = [JSON.stringify({ cid: HELLO, name: 'short' }), ` ${known}\r`, ...listed, 'nonsense']
    expect((await peer.http('POST /allocations', lines.join('\n'))).json.message).toMatch(
      /^Line 1103 .*not a CID/,
    )
    const terms = (await peer.pins()).map((pin) => [
      pin.cid,
      [pin.name, pin.replication_factor_min, pin.replication_factor_max],
    ])
    expect(Object.fromEntries(terms)).toEqual({
      ...Object.fromEntries(listed.map((cid) => [cid, ['', 1, 2]])),
      ...{ [HELLO]: ['short', 1, 2], [known]: ['kept', -1, -1] },
    })
  })

  it('keeps one block for a direct pin, which can become recursive and not direct again', async () => {
    const peer = await peerWith()
    const dag = tree('direct')
    await putAll(peer.repo, [dag.root])
    await peer.http(`POST /pins/${dag.cid}?mode=direct`)
    await settled(peer, dag.cid, 'pinned')
    await peer.http(`POST /pins/${dag.cid}`)
    await settled(peer, dag.cid, 'pin_error')
    expect(await peer.errorsOf(dag.cid)).toBe(`No peer has given block ${dag.inner.cid}.`)
    await putAll(peer.repo, dag.blocks)
    await settled(peer, dag.cid, 'pinned')
    expect([
      (await peer.http(`POST /pins/${dag.cid}?mode=direct`)).status,
      await collected(peer.repo),
    ]).toEqual([409, []])
  })

  it('exports its pins to another, with their terms and requests', async () => {
    const [peer, other] = [await peerWith(), await peerWith()]
    await peer.add('a', 'name=%C3%A9&meta-k=v&expire-in=1h&replication=1&origins=/ip4/127.0.0.1/tcp/1/http')
    expect(await peer.pins()).toMatchObject([{ origins: ['/ip4/127.0.0.1/tcp/1/http'] }])
    await peer.service('POST /pins', JSON.stringify({ cid: HELLO, name: 'requested' }))
    const { text } = await peer.http('GET /allocations')
    const expired = JSON.stringify({ cid: String(block('old').cid), expire_at: '2001-01-01T00:00:00Z' })
    for (const _ of [1, 2])
      expect((await other.http('POST /allocations', `${text}\r\n${expired}`)).json).toEqual({
        imported: 2,
        expired: 1,
      })
    expect(await other.pins()).toEqual(linesOf({ text: text.replaceAll(peer.id, other.id) }))
    for (const line of ['{', '[]', '{"cid":"x"}', `{"cid":"${HELLO}","metadata":{"a":1}}`])
      expect((await other.http('POST /allocations', `\n${line}`)).json).toMatchObject({
        code: 400,
        message: expect.stringMatching(/^Line 2 /),
      })
  })

  it('needs a token off loopback, and then on every API', async () => {
    for (const name of ['api', 'pinning'])
      expect((await errorOf(peerWith({ listen: { [name]: '0.0.0.0:0' } }))).message).toMatch(/needs a token/)
    const token = 'a-token-of-some-length'
    const { http, service } = await peerWith({ token })
    expect([(await http('GET /id')).json.code, (await service('GET /pins')).json.error.reason]).toEqual([
      401,
      'UNAUTHORIZED',
    ])
    expect(
      (await http('GET /id', undefined, { authorization: `Basic ${btoa(`any:${token}`)}` })).status,
    ).toBe(200)
  })
})

describe("the owner's own pin", () => {
  const cases = [{ name: 'mine' }, {}, { recursive: false }].flatMap((own) =>
    ['before', 'after'].map((when) => [when, own]),
  )
  it.each(cases)("made %s the cluster's, as %j, outlasts that", async (when, own) => {
    const peer = await peerWith()
    const dag = tree('shared')
    await putAll(peer.repo, dag.blocks)
    if (when === 'before') await peer.repo.pins.add(dag.cid, own)
    await peer.http(`POST /pins/${dag.cid}`)
    await settled(peer, dag.cid, 'pinned')
    expect(await collected(peer.repo)).toEqual([])
    if (when === 'after') await peer.repo.pins.add(dag.cid, own)
    await peer.http(`DELETE /pins/${dag.cid}`)
    await settled(peer, dag.cid, 'unpinned')
    const type = own.recursive === false && when === 'before' ? 'direct' : 'recursive'
    expect(await all(peer.repo.pins.ls())).toEqual([{ cid: dag.cid, type, ...(own.name && own) }])
  })

  it("can go without taking the cluster's copy along", async () => {
    const peer = await peerWith()
    const dag = await pinned(peer.repo, tree('shared'))
    await peer.http(`POST /pins/${dag.cid}`)
    await settled(peer, dag.cid, 'pinned')
    await peer.close()
    await peer.start()
    await peer.repo.pins.rm(dag.cid)
    expect([await collected(peer.repo), await peer.statusOf(dag.cid)]).toEqual([[], { one: 'pinned' }])
  })
})

it('pins again by itself what has been unpinned behind its back', async () => {
  const peer = await peerWith({ resyncInterval: 200 })
  const cid = await peer.add(bytes('drifts'))
  await sleep(50)
  await peer.repo.pins.rm(CID.parse(cid))
  await eventually(peer.localPins).toEqual([cid])
})
