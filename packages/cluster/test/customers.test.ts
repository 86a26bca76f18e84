import { describe, expect, it } from 'vitest'
import { collected, folder, leaves, putAll } from '../../../testing/dags.js'
import { block } from '../../../testing/data.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { ADMIN, adminOf } from './customers.js'
import { clusterOn, eventually, linesOf, peerWith } from './peers.js'

const sized = (label, bytes) => block(label.padEnd(bytes, '.'))
const cidsOf = (...blocks) => blocks.map(({ cid }) => String(cid)).sort()

/** A peer whose repo has some blocks, which nothing pins. */
async function peerHaving(...blocks) {
  const peer = await peerWith({ token: ADMIN })
  await putAll(peer.repo, blocks)
  return { peer, admin: adminOf(peer) }
}

describe('two customers', () => {
  const shared = sized('shared', 100)

  it("see nothing of each other's requests, or of the admin's, and cannot change them", async () => {
    const { admin } = await peerHaving(shared)
    const [alice, bob] = [await admin.customer('alice'), await admin.customer('alice2')]
    await admin.http(`POST /pins/${shared.cid}?name=secret&meta-secret=1`)
    const details = { name: 'secret too', meta: { secret: '1' }, origins: ['/dns4/secret.test/tcp/1'] }
    const hers = await alice.reach('pinned', shared, details)
    expect(await bob.list()).toEqual({ count: 0, results: [] })
    const his = await bob.reach('pinned', shared)
    expect([his.pin, his.created > hers.created]).toEqual([{ cid: String(shared.cid) }, true])
    for (const query of ['', `cid=${shared.cid}`])
      expect(await bob.list(query)).toEqual({ count: 1, results: [his] })

    const answers = async (requestid) =>
      [
        await bob.call(`GET /pins/${requestid}`),
        await bob.call(`DELETE /pins/${requestid}`),
        await bob.post(shared, {}, { requestid }),
      ].map(({ status, json }) => [
        status,
        json.error.reason,
        json.error.details.startsWith('There is no pin request'),
      ])
    for (const id of [
      hers.requestid,
      shared.cid,
      `${shared.cid}-0123456789abcdef`,
      `..%2Falice%2F${shared.cid}`,
    ])
      expect(await answers(id)).toEqual(Array(3).fill([404, 'NOT_FOUND', true]))
    expect([(await alice.list()).results, await admin.service.names()]).toEqual([[hers], ['secret']])
    expect((await admin.pins())[0].requests).toMatchObject([
      { customer: 'alice', ...details },
      { customer: 'alice2' },
    ])
  })

  it('keep one CID apart, whether one of them fills its record, replaces or removes', async () => {
    const other = sized('other', 30)
    const { peer, admin } = await peerHaving(shared, other)
    const [alice, bob] = [await admin.customer('alice'), await admin.customer('bob')]
    const large = { meta: { a: 'x'.repeat(100_000) } }
    const hers = [await alice.add(shared, large), await alice.add(shared, large)]
    expect((await alice.post(shared, large)).status).toBe(413)
    const his = await bob.reach('pinned', shared, large)
    expect(await admin.used()).toEqual({ alice: 100, bob: 100 })
    await alice.remove(hers[0])
    await alice.remove(await alice.reach('pinned', other, {}, hers[1]))
    await eventually(peer.localPins).toEqual(cidsOf(shared))
    expect([await bob.get(his), await admin.used()]).toEqual([his, { alice: 0, bob: 100 }])
    await bob.remove(his)
    await eventually(peer.localPins).toEqual([])
  })

  it("outlast the admin's pin, and end with its unpin", async () => {
    const { peer, admin } = await peerHaving(shared)
    const all = [await admin.customer('alice'), await admin.customer('bob'), await admin.customer('carol')]
    for (const customer of all) await customer.reach('pinned', shared, { name: 'kept' })
    await admin.http(`POST /pins/${shared.cid}?expire-in=1s`)
    await eventually(admin.pins).toMatchObject([{ only_requested: true }])
    await admin.http(`DELETE /customers/carol/pins/${shared.cid}`)
    expect(await Promise.all(all.map(({ names }) => names()))).toEqual([['kept'], ['kept'], []])
    expect((await admin.http(`DELETE /pins/${shared.cid}`)).status).toBe(200)
    expect(await admin.used()).toEqual({ alice: 0, bob: 0, carol: 0 })
    expect(await Promise.all(all.map(({ names }) => names()))).toEqual([[], [], []])
    await eventually(peer.localPins).toEqual([])
  })

  it("are not told a peer's reason for a failure", async () => {
    const { admin } = await peerHaving()
    const { info } = await (await admin.customer('alice')).reach('failed', shared)
    expect(info.status_details).toMatch(/^The content could not be fetched/)
  })
})

describe('a quota', () => {
  it('counts distinct blocks once for each CID, refuses what does not fit, and gets removed bytes back', async () => {
    const [leaf, rest, large] = [sized('leaf', 500), sized('rest', 100), sized('large', 101)]
    const root = folder(leaf, leaf)
    const size = root.bytes.length + 500
    const { peer, admin } = await peerHaving(root, leaf, rest, large)
    const [alice, bob] = [await admin.customer('alice', size + 100), await admin.customer('bob')]
    await alice.reach('pinned', root)
    await alice.reach('pinned', root)
    const refused = await alice.add(large)
    await eventually(async () => (await alice.get(refused)).info?.status_details).toMatch(
      /larger than the 100 B left/,
    )
    expect((await admin.pins()).map(({ cid }) => cid)).toEqual(cidsOf(root))
    await bob.reach('pinned', large)
    const last = await alice.reach('pinned', rest)
    expect([(await alice.get(refused)).status, await admin.used()]).toEqual([
      'failed',
      { alice: size + 100, bob: 101 },
    ])
    expect(await alice.post(leaf)).toMatchObject({
      status: 409,
      json: { error: { reason: 'INSUFFICIENT_FUNDS' } },
    })

    await admin.http('POST /customers/alice?quota=1')
    await alice.remove(last)
    expect([(await alice.list('')).count, await admin.used()]).toEqual([3, { alice: size, bob: 101 }])
    await eventually(peer.localPins).toEqual(cidsOf(root, large))
  })

  it('lets a replacement use the room of the old pin, and brings that back if it does not fit', async () => {
    const [old, absent, large, next] = [
      sized('old', 100),
      sized('absent', 9),
      sized('large', 101),
      sized('next', 99),
    ]
    const { peer, admin } = await peerHaving(old, large)
    const alice = await admin.customer('alice', 100)
    const first = await alice.reach('pinned', old, { name: 'old' })
    const waiting = await alice.reach('failed', absent, { name: 'absent' }, first)
    expect(await alice.names()).toEqual(['absent'])
    await alice.add(large, { name: 'large' }, waiting)
    await eventually(alice.names).toEqual(['large', 'old'])
    await eventually(peer.localPins).toEqual(cidsOf(old))
    await collected(peer.repo)
    expect([await alice.get(first), await peer.repo.blocks.has(old.cid)]).toEqual([first, true])

    const renamed = await alice.reach('pinned', old, { name: 'renamed' }, first)
    await putAll(peer.repo, [next])
    await alice.reach('pinned', next, { name: 'next' }, renamed)
    expect([await alice.names(), await admin.used()]).toEqual([['large', 'next'], { alice: 99 }])
    await eventually(peer.localPins).toEqual(cidsOf(next))
  })

  it('is not needed to bound the requests that wait', async () => {
    const { admin } = await peerHaving()
    const [alice, bob] = [await admin.customer('alice'), await admin.customer('bob')]
    const [absent, more] = leaves(2)
    const requests = Array.from({ length: 999 }, (_, n) => ({ id: `${absent.cid}-${n}`, customer: 'alice' }))
    await admin.http(
      'POST /allocations',
      JSON.stringify({ cid: String(absent.cid), requests, only_requested: true }),
    )
    const last = await alice.add(more)
    expect([(await alice.post(more)).status, (await bob.post(more)).status]).toEqual([429, 202])
    await alice.remove(last)
    await alice.add(more)
  })
})

describe('an export', () => {
  it("brings back customers' requests, charges and quotas, however large, but no token", async () => {
    const [shared, absent] = [sized('shared', 100), sized('absent', 10)]
    const [from, to] = [await peerHaving(shared), await peerHaving(shared)]
    const [names, lists] = [[...'abcdef'], []]
    const large = { name: 'é', meta: { a: 'x'.repeat(120_000) } }
    await from.admin.service.add(shared, { name: 'admins' })
    let token: string
    for (const name of names) {
      const customer = await from.admin.customer(name, 150)
      await customer.add(shared, large)
      await customer.reach('pinned', shared, large)
      await customer.add(absent)
      lists.push(
        (await customer.list()).results.map(({ requestid, created, pin }) => ({ requestid, created, pin })),
      )
      token = customer.token
    }
    const { text } = await from.admin.http('GET /allocations')
    for (const _ of [1, 2]) expect((await to.admin.http('POST /allocations', text)).status).toBe(200)
    expect(linesOf(await to.admin.http('GET /customers'))).toEqual(
      names.map((customer) => ({ customer, used: 100, quota: 150 })),
    )
    expect((await to.admin.service.call('GET /pins', '', { authorization: `Bearer ${token}` })).status).toBe(
      401,
    )
    for (const [at, name] of names.entries())
      expect((await (await to.admin.customer(name)).list()).results).toMatchObject(lists[at])
    expect(await to.admin.service.names()).toEqual(['admins'])
    for (const name of names) await to.admin.http(`DELETE /customers/${name}/pins`)
    await eventually(to.peer.localPins).toEqual(cidsOf(shared))
    expect(await to.admin.pins()).toHaveLength(1)
  })
})

describeWithEtcd('customers on several peers', () => {
  const etcd = useEtcd()
  async function clusterOf(names) {
    const cluster = await clusterOn(etcd, '', { token: ADMIN, peerTimeout: 30_000 })
    for (const name of names) await cluster.join(name)
    return { peers: Object.values(cluster), admin: adminOf(cluster.a), prefix: cluster.prefix }
  }

  it('never go over a quota, and never lose a request that was pinned', async () => {
    const { peers, admin } = await clusterOf('abc')
    const blocks = Array.from({ length: 30 }, (_, n) => sized(`${n}`, 100))
    for (const { repo } of peers) await putAll(repo, blocks)
    const alice = await admin.customer('alice', 1050)
    const seen = new Set()
    async function settled() {
      const { results } = await alice.list()
      for (const { status, requestid } of results) if (status === 'pinned') seen.add(requestid)
      return [/^pinned/, /^failed.*quota/].map(
        (form) => results.filter(({ status, info }) => form.test(status + info?.status_details)).length,
      )
    }
    await Promise.all([
      ...blocks.map((one, n) => alice.on(peers[n % 3]).add(one)),
      eventually(settled).toEqual([10, 20]),
    ])
    expect([seen.size, await admin.used(), (await admin.pins()).length]).toEqual([10, { alice: 1000 }, 10])
    for (const peer of peers) await eventually(peer.localPins).toHaveLength(10)
  })

  it('learn of an unpin that left their records behind, and get the bytes back', async () => {
    const { peers, admin, prefix } = await clusterOf('a')
    const one = sized('one', 100)
    await putAll(peers[0].repo, [one])
    const alice = await admin.customer('alice', 100)
    await alice.reach('pinned', one)
    // All that a peer of the first release does to unpin.
    await etcd.ctl('del', `${prefix}/pins/${one.cid}`)
    expect((await alice.list()).results).toMatchObject([
      { status: 'failed', info: { status_details: expect.stringMatching(/operator/) } },
    ])
    expect(await admin.used()).toEqual({ alice: 0 })
    await alice.reach('pinned', one)
  })
})
