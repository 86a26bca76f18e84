import { describe, expect, it } from 'vitest'
import { text } from '../../../testing/data.js'
import { describeWithEtcd, relayTo, useEtcd } from '../../../testing/etcd.js'
import { stowage } from '../../../testing/stowage.js'
import { ADMIN, adminOf, bearer, serviceOf } from './customers.js'
import { clusterOn, eventually, HELLO, linesOf, peerWith } from './peers.js'

const statusOf = async (call, line, headers) => (await call(line, undefined, headers)).status

describe("a customer's token", () => {
  it('opens only the Pinning Service API', async () => {
    const peer = await peerWith({ token: ADMIN })
    const { token, id } = await adminOf(peer).customer('alice')
    const lines = [
      ...['GET /id', 'GET /metrics', 'GET /allocations', `POST /pins/${HELLO}`, 'POST /add', 'GET /absent'],
      ...['GET /tokens', 'POST /tokens?customer=alice&role=admin', `DELETE /tokens/${id}`],
      ...['GET /customers', 'POST /customers/alice?quota=none'],
    ]
    for (const line of lines) expect(await statusOf(peer.http, line, bearer(token)), line).toBe(403)
    const basic = { authorization: `Basic ${btoa(`any:${token}`)}` }
    const origin = 'http://page.test'
    const altered = token.slice(0, -1) + (token.endsWith('0') ? '1' : '0')
    for (const [headers, status] of [
      [basic, 200],
      [{ ...bearer(token), origin }, 200],
      [{ ...basic, origin }, 403],
      [bearer(altered), 401],
      [{}, 401],
    ])
      expect(await statusOf(peer.service, 'GET /pins', headers)).toBe(status)
  })

  it.each([
    ['POST /tokens', 400],
    ['POST /tokens?customer=a/b', 400],
    ['POST /tokens?customer=..', 400],
    ['POST /tokens?customer=a&role=root', 400],
    ['POST /tokens?customer=a&quota=-1', 400],
    ['POST /tokens?customer=a&qouta=1', 400],
    ['POST /tokens?customer=a&role=admin&quota=1', 400],
    ['DELETE /tokens/0123456789abcdef', 404],
    ['POST /customers/nobody?quota=1', 404],
    ['DELETE /customers/nobody/pins', 404],
  ])('does not come of %s', async (line, status) => {
    const { http, used } = adminOf(await peerWith({ token: ADMIN }))
    expect([await statusOf(http, line), await statusOf(http, 'GET /tokens'), await used()]).toEqual([
      status,
      204,
      {},
    ])
  })

  it('is made, listed and revoked by command, and its pins go to the next one', async () => {
    const peer = await peerWith({ token: ADMIN })
    const run = (line, mayFail = false) =>
      stowage(['cluster', ...line.split(' '), `--api=${peer.urls.api}`], {
        env: { STOWAGE_TOKEN: ADMIN },
        mayFail,
      })
    const cluster = async (line) => text((await run(line)).stdout).trim()
    const first = serviceOf(peer, await cluster('token add alice --quota 2kB'))
    const cid = await adminOf(peer).add('12345', 'cid-version=1')
    await first.reach('pinned', { cid }, { name: 'hers' })
    const [, id] = /^(\w{16}) +alice +pinning +[\d-]+ +5 B +2\.0 kB$/m.exec(await cluster('token ls'))
    await cluster(`token revoke ${id}`)
    const second = serviceOf(peer, await cluster('token add alice'))
    expect([await statusOf(first.call, 'GET /pins'), await second.names()]).toEqual([401, ['hers']])
    expect(JSON.parse(await cluster('customer ls --json'))).toEqual({
      customer: 'alice',
      used: 5,
      quota: 2000,
    })
    expect(await cluster('customer quota alice none')).toBe('alice stores 5 B of unlimited.')
    expect(await cluster('customer pins alice')).toBe(`${cid}  5 B  hers`)
    expect((await run('customer unpin alice', true)).code).toBe(2)
    for (const what of [cid, '--all']) {
      await second.add({ cid })
      expect([await cluster(`customer unpin alice ${what}`), await second.names()]).toEqual([
        `unpinned ${cid}`,
        [],
      ])
    }
  })
})

describe('a peer without a token', () => {
  it('takes nobody for the admin once there has been a customer, and does not lock the admin out', async () => {
    const peer = await peerWith()
    const cid = await peer.add('a', 'name=admins')
    expect((await peer.http('POST /tokens?customer=alice')).json).toMatchObject({
      code: 409,
      message: expect.stringMatching(/role admin/),
    })
    expect(await statusOf(peer.service, 'GET /pins', bearer('any-key-that-kubo-wants'))).toBe(200)
    expect(await statusOf(peer.service, 'GET /pins', bearer('stowage_cut-short'))).toBe(401)
    const admin = bearer((await peer.http('POST /tokens?customer=me&role=admin')).json.token)
    const { id, token } = (await peer.http('POST /tokens?customer=alice', '', admin)).json
    expect([
      await serviceOf(peer, token).names(),
      await statusOf(peer.http, 'GET /id', bearer(token)),
    ]).toEqual([[], 403])

    await peer.http(`DELETE /tokens/${id}`, '', admin)
    await peer.close()
    await peer.start()
    for (const headers of [{}, bearer(token), bearer('anything')])
      for (const call of [peer.http, peer.service])
        for (const line of ['GET /pins', 'GET /metrics'])
          expect(await statusOf(call, line, headers)).toBe(401)
    expect(linesOf(await peer.http('GET /allocations', '', admin))).toMatchObject([{ cid }])
    expect(await statusOf(peer.http, 'GET /health')).toBe(204)
  })
})

describeWithEtcd('tokens on etcd', () => {
  const etcd = useEtcd()

  it('are stored hashed, and count on every peer as soon as they are made or revoked', async () => {
    const peers = await clusterOn(etcd, '')
    const [a, b] = [await peers.join('a', { token: ADMIN }), await peers.join('b')]
    expect(await statusOf(b.http, 'GET /metrics')).toBe(200)
    const { token, id } = await adminOf(a).customer('alice')
    expect([
      await statusOf(b.service, 'GET /pins', bearer(token)),
      await statusOf(b.http, 'GET /metrics'),
    ]).toEqual([200, 401])
    const stored = JSON.stringify(await etcd.ctl('get', '--prefix', peers.prefix))
    expect([stored.includes(id), stored.includes(token.slice(-64))]).toEqual([true, false])
    await adminOf(a).http(`DELETE /tokens/${id}`)
    expect(await statusOf(b.service, 'GET /pins', bearer(token))).toBe(401)
  })

  it('open nothing on a peer that is cut off, which goes on answering its operator if it has no customers', async () => {
    const [peers, relay] = [await clusterOn(etcd, ''), await relayTo(etcd.members[0])]
    const peer = await peers.join('a', { endpoints: relay.url })
    const admin = bearer((await peer.http('POST /tokens?customer=me&role=admin')).json.token)
    relay.passes = () => 'cut'
    await eventually(() => statusOf(peer.http, 'GET /health')).toBe(503)
    expect(
      await Promise.all([
        statusOf(peer.http, 'GET /id', admin),
        statusOf(peer.http, 'GET /id'),
        statusOf(peer.http, 'GET /metrics'),
      ]),
    ).toEqual([503, 200, 200])
    await eventually(async () => (await peer.http('GET /metrics')).text).toContain(
      'stowage_cluster_healthy 0',
    )
    relay.passes = () => true
  })

  it('stay required on a peer that is cut off, though it has had no request since the first customer', async () => {
    const [peers, relay] = [await clusterOn(etcd, ''), await relayTo(etcd.members[0])]
    const [a, b] = [await peers.join('a', { token: ADMIN }), await peers.join('b', { endpoints: relay.url })]
    await adminOf(a).customer('alice')
    // The watch that brings this pin has the earlier change too.
    const { json } = await adminOf(a).http('POST /pins/bafkqaaa')
    await eventually(b.localPins).toEqual([json.cid])
    relay.passes = () => 'cut'
    relay.cutAll()
    expect(await statusOf(b.http, 'GET /id')).toBe(401)
    relay.passes = () => true
  })
})
