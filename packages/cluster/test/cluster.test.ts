import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { CID } from 'multiformats/cid'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { collected, folder, hashesOf, leaves, pinned, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf, gate } from '../../../testing/data.js'
import { describeWithEtcd, relayTo, useEtcd } from '../../../testing/etcd.js'
import { damageRecord } from '../../../testing/pack-damage.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned } from '../../../testing/sweeps.js'
import { clientOf } from '../../http/test/client.js'
import { clusterOn, eventually, formOf, linesOf, peerWith, SECRET } from './peers.js'

const LONG = Array.from({ length: 150_000 }, (_, n) => n).join()

/** Has a peer serve each block through `serve`. */
function serving({ repo }, serve) {
  const get = repo.blocks.get
  return vi.spyOn(repo.blocks, 'get').mockImplementation(async (...args) => serve(await get(...args)))
}

/** Holds up the blocks that a peer serves, once it has pinned an upload of its own. */
function stalling(peer) {
  const stalled = gate()
  onTestFinished(stalled.open)
  serving(peer, async (found) =>
    (await peer.localPins()).length > 0 ? stalled.opened.then(() => found) : found,
  )
  return stalled
}

describeWithEtcd('a cluster on etcd', () => {
  const etcd = useEtcd()

  describe('allocation', () => {
    it('puts a pin on every peer by default, also on one that joins later', async () => {
      const peers = await clusterOn(etcd, 'ab')
      const cid = await peers.a.add(LONG)
      const c = await peers.join('c')
      await eventually(() => c.holdersOf(cid)).toEqual([...'abc'])
      expect(await stored(c.repo)).toEqual(await stored(peers.a.repo))
    })

    it('goes by free space, passes over a full peer, and follows a change of terms', async () => {
      const peers = await clusterOn(etcd, 'abc')
      for (const [name, limit] of Object.entries({ a: '1B', b: '2MB', c: '3MB' }))
        await peers[name].repo.config.set('Datastore.StorageMax', limit)
      const { a } = peers
      await eventually(async () =>
        linesOf(await a.http('GET /peers')).map(({ free_space }) => Math.round(free_space / 1e6)),
      ).toEqual([0, 2, 3])
      const cid = await a.add('a', 'replication=1')
      for (const [query, holders] of [
        ['replication=1', 'c'],
        ['replication-min=1&replication-max=3', 'bc'],
      ]) {
        await a.http(`POST /pins/${cid}?${query}`)
        await eventually(() => a.holdersOf(cid)).toEqual([...holders])
      }
      await a.http(`POST /pins/${cid}?replication=1`)
      await eventually(async () =>
        (await Promise.all(Object.values(peers).map((peer) => peer.localPins()))).flat(),
      ).toEqual([cid])
    })

    it('goes by pin count, unless peers are preferred', async () => {
      const { a } = await clusterOn(etcd, 'abc', {
        allocateBy: 'pincount',
        replicationMin: 1,
        peerTimeout: 60_000,
      })
      for (const { cid } of leaves(9)) await a.http(`POST /pins/${cid}`)
      const counts = {}
      for (const { allocations } of await a.pins()) counts[allocations] = (counts[allocations] ?? 0) + 1
      expect(Object.values(counts)).toEqual([3, 3, 3])
      for (const name of 'abc') {
        const cid = await a.add(name, `user-allocations=${name}`)
        await eventually(() => a.holdersOf(cid)).toEqual([name])
      }
    })
  })

  describe('the faults that users of IPFS Cluster reported', () => {
    it('new blocks stay on the peer that took them, through GC and a restart, until the copies exist', async () => {
      const { a, b, c } = await clusterOn(etcd, 'abc', { peerTimeout: 60_000 })
      const stalled = stalling(a)
      const cid = await a.add(LONG, 'replication=2&user-allocations=b,c')
      const blocks = await stored(a.repo)
      await eventually(() => a.statusOf(cid)).toEqual({ a: 'remote', b: 'pinning', c: 'pinning' })
      await sleep(700)
      expect(await collected(a.repo)).toEqual([])
      await Promise.all([b.close(), c.close()])
      stalled.open()
      await a.close()
      await a.start()
      await b.start()
      await eventually(b.localPins).toEqual([cid])
      expect(await collected(a.repo)).toEqual([])
      await c.start()
      await eventually(a.localPins).toEqual([])
      for (const { repo } of [b, c]) expect([await collected(repo), await stored(repo)]).toEqual([[], blocks])
    })

    it('a pin that expires while its fetch has stalled leaves nothing behind', async () => {
      const { a, b } = await clusterOn(etcd, 'ab')
      stalling(a)
      const cid = await a.add(LONG, 'expire-in=2s')
      await eventually(() => a.statusOf(cid)).toEqual({ a: 'pinned', b: 'pinning' })
      await eventually(() => a.statusOf(cid)).toEqual({ a: 'unpinned', b: 'unpinned' })
      expect([(await b.http('GET /pins')).status, await a.localPins(), await b.localPins()]).toEqual([
        204,
        [],
        [],
      ])
      await eventually(async () => (await b.http('GET /metrics')).text).toContain(
        'stowage_cluster_pins_unsettled 0',
      )
    })

    it('a slow transfer goes on past the timeout, and a stalled one fails and holds up no other', async () => {
      const { a, b } = await clusterOn(etcd, 'ab', { stallTimeout: 1000 })
      const chain = leaves(1)
      while (chain.length < 10) chain.push(folder(chain.at(-1)))
      const [slow, stuck, nowhere] = [
        await pinned(a.repo, { cid: chain[9].cid, blocks: chain }),
        block('stuck'),
        block('nowhere'),
      ]
      await pinned(a.repo, { cid: stuck.cid, blocks: [stuck] })
      const stalled = gate()
      onTestFinished(stalled.open)
      serving(a, (found) => (found.length === stuck.bytes.length ? stalled.opened : sleep(500, found)))
      for (const { cid } of [stuck, nowhere, slow])
        await b.http(`POST /pins/${cid}?replication=1&user-allocations=b`)

      await eventually(() => b.errorsOf(stuck.cid)).toMatch(/a stalled for 1 s/)
      await eventually(() => b.errorsOf(nowhere.cid)).toMatch(/No peer has given/)
      const seen = new Set()
      await eventually(async () => [...seen.add((await b.statusOf(slow.cid)).b)].at(-1)).toBe('pinned')
      expect([...seen]).toEqual(['pinning', 'pinned'])
    })
  })

  it.each(thinned([1, 2], 2))(
    'settles on the last intent after pins, unpins, restarts and lost connections, with seed %i',
    async (seed) => {
      const random = seededRandom(seed)
      const pick = (items) => items[Math.floor(random() * items.length)]
      const peers = await clusterOn(etcd, 'ab')
      const relay = await relayTo(etcd.members[0])
      const [{ a, b }, c] = [peers, await peers.join('c', { endpoints: relay.url })]
      const dags = await Promise.all([...'uvwxyz'].map((label) => pinned(a.repo, tree(label))))
      const wanted = new Set()
      let isRunning = true
      for (let step = 0; step < 60; step++, await sleep(random() * 30)) {
        const [cid, choice] = [String(pick(dags).cid), random()]
        if (choice < 0.45) await a.http(`POST /pins/${cid}`).then(() => wanted.add(cid))
        else if (choice < 0.8) await a.http(`DELETE /pins/${cid}`).then(() => wanted.delete(cid))
        else if (choice < 0.9) {
          await (isRunning ? b.close() : b.start())
          isRunning = !isRunning
        } else {
          const verdict = pick([true, 'cut'])
          relay.passes = () => verdict
          relay.cutAll()
        }
      }
      relay.passes = () => 'cut'
      await a.http(`DELETE /pins/${[...wanted][0]}`).then(() => wanted.delete([...wanted][0]))
      // A watch can then no longer give the third peer the changes that it has missed.
      await etcd.ctl('compact', (await etcd.members[0].post('maintenance/status')).header.revision)
      relay.passes = () => true
      if (!isRunning) await b.start()
      for (const peer of [b, c]) await eventually(peer.localPins).toEqual([...wanted].sort())
      await eventually(async () => (await all(a.repo.pins.ls())).length).toBe(dags.length + wanted.size)
    },
  )

  describe('a peer that cannot trust what it hears', () => {
    it('deletes nothing while it is cut off from etcd, and only its spare copy afterwards', async () => {
      const peers = await clusterOn(etcd, 'a')
      const relay = await relayTo(etcd.members[0])
      const [{ a }, b] = [peers, await peers.join('b', { endpoints: relay.url, resyncInterval: 200 })]
      await eventually(async () => linesOf(await a.http('GET /peers')).length).toBe(2)
      const cids = [
        await b.add('moves', 'replication=1&user-allocations=b'),
        await b.add('goes', 'expire-in=2s'),
        await b.add('stays'),
      ]
      await eventually(async () => (await b.http('GET /metrics')).text).toContain('pins_unsettled 0')
      relay.passes = () => 'cut'
      await eventually(() => a.holdersOf(cids[0])).toEqual(['a'])
      expect([
        (await b.http('GET /health')).status,
        (await b.http('POST /pins/recover?local=true')).status,
      ]).toEqual([503, 500])
      expect([await b.localPins(), await collected(b.repo)]).toEqual([cids.toSorted(), []])
      relay.passes = () => true
      await eventually(b.localPins).toEqual([cids[2]])
    })

    it('deletes nothing when etcd has been wiped, and takes its pins up again from an import', async () => {
      const peers = await clusterOn(etcd, 'a')
      const { a, prefix } = peers
      const cids = [await a.add('stays', 'replication=1'), await a.add('moves', 'replication=1')]
      const exported = await a.pins()
      await etcd.ctl('del', '--prefix', prefix)
      for (const line of [
        'GET /allocations',
        'GET /peers',
        `POST /pins/${cids[0]}`,
        `DELETE /pins/${cids[0]}`,
      ])
        expect((await a.http(line)).json).toMatchObject({
          code: 503,
          message: expect.stringContaining('no longer holds'),
        })
      expect([
        (await a.http('GET /health')).status,
        await Promise.race([a.removed, sleep(600, 'there')]),
      ]).toEqual([503, 'there'])
      await a.close()
      await a.start()
      await a.http('POST /pins/recover')
      expect([await a.localPins(), await a.pins()]).toEqual([cids.toSorted(), []])

      const b = await peers.join('b')
      exported.find(({ cid }) => cid === cids[1]).allocations = [b.id]
      await b.http('POST /allocations', exported.map((pin) => JSON.stringify(pin)).join('\n'))
      await eventually(async () => [await a.localPins(), await b.localPins()]).toEqual([[cids[0]], [cids[1]]])
      await eventually(() => a.holdersOf(cids[0])).toEqual(['a'])
      await a.http(`DELETE /pins/${cids[0]}`)
      await eventually(a.localPins).toEqual([])
    })

    it('refuses a corrupt block, and takes a sound one from another peer', async () => {
      const { a, b, c } = await clusterOn(etcd, 'abc')
      const dag = await pinned(a.repo, tree('sound'))
      serving(a, () => bytes('corrupt'))
      await b.http(`POST /pins/${dag.cid}?replication=1&user-allocations=b`)
      await eventually(() => b.errorsOf(dag.cid)).toMatch(/a sent a block with the wrong hash/)
      expect(await stored(b.repo)).toEqual([])
      await pinned(c.repo, dag)
      await eventually(() => b.holdersOf(dag.cid)).toEqual(['b'])
      expect([await all(b.repo.verify()), await stored(b.repo)]).toEqual([[], hashesOf(dag.blocks)])
    })

    it('refuses a wrong secret: on joining, in a request and in an answer', async () => {
      const peers = await clusterOn(etcd, 'a')
      const { a } = peers
      expect((await errorOf(peers.join('x', { secret: `${SECRET}!` }))).message).toMatch(
        /secret is not that of the cluster/,
      )
      const dag = await pinned(a.repo, tree('private'))
      for (const headers of [
        {},
        { 'stowage-proof': `${Date.now()}_a ${'0'.repeat(64)}` },
        { authorization: `Bearer ${SECRET}` },
      ])
        expect((await clientOf(a.urls.peers)(`GET /peer/blocks/${dag.cid}`, undefined, headers)).status).toBe(
          403,
        )

      const [wanted, heard] = [block('wanted'), []]
      const impostor = createServer(
        ({ headers }, response) => heard.push(headers) && response.end(wanted.bytes),
      )
      await once(impostor.listen(0, '127.0.0.1'), 'listening')
      onTestFinished(() => void impostor.close())
      const url = `http://127.0.0.1:${impostor.address().port}`
      const origin = `/ip4/127.0.0.1/tcp/${impostor.address().port}/http/p2p/${a.id}`
      await a.http(`POST /pins/${wanted.cid}?replication=1&origins=${origin}`)
      await a.service('POST /pins', JSON.stringify({ cid: String(wanted.cid), origins: [origin] }))
      await eventually(() => a.statusOf(wanted.cid)).toEqual({ a: 'pin_error' })
      expect(heard).toEqual([])

      await peers.join('b', { advertise: url })
      await eventually(() => a.errorsOf(wanted.cid)).toMatch(
        /b could not be reached \(its answer does not prove/,
      )
      expect([JSON.stringify(heard).includes(SECRET), await a.repo.blocks.has(wanted.cid)]).toEqual([
        false,
        false,
      ])
    })

    it('is not started without a secret, or on local reads', async () => {
      const on = (options) => new EtcdDatastore(etcd.endpoints, options)
      expect((await errorOf(peerWith({ etcd: on() }))).message).toMatch(/need a secret/)
      expect((await errorOf(peerWith({ etcd: on({ localReads: true }), secret: SECRET }))).message).toMatch(
        /localReads/,
      )
    })
  })

  it.each([
    ['flatfs', 'bytes'],
    ['pack', 'bytes'],
    ['pack', 'CID'],
  ])(
    'recover fetches what a peer on %s has lost, and for one pin a block with damaged %s',
    async (blocks, part) => {
      const { a, b } = await clusterOn(etcd, 'ab', { blocks })
      const [gone, holed, damaged] = [
        await a.add('gone'),
        await a.add(LONG),
        await a.add(`${LONG}!`.slice(1), 'cid-version=1'),
        await a.add('sound'),
      ]
      await eventually(async () => (await b.localPins()).length).toBe(4)
      const whole = await stored(b.repo)
      const leafOf = async (cid) =>
        (await all(a.repo.pins.ls({ type: 'indirect' }))).find(({ root }) => String(root) === cid).cid
      await b.repo.pins.rm(CID.parse(gone), { free: true })
      await b.repo.blocks.delete(await leafOf(holed), { force: true })
      const cid = await leafOf(damaged)
      if (blocks === 'pack') damageRecord(b.repo, { cid, bytes: await b.repo.blocks.get(cid) }, part)
      else await b.repo.blocks.put(cid, bytes('damage'))

      expect(
        linesOf(await a.http('POST /pins/recover'))
          .map(({ cid }) => cid)
          .sort(),
      ).toEqual([gone, holed, ...(part === 'CID' ? [damaged] : [])].sort())
      await a.http(`POST /pins/${damaged}/recover`)
      for (const cid of [gone, holed, damaged]) await eventually(() => a.holdersOf(cid)).toEqual([...'ab'])
      expect([await all(b.repo.verify()), await stored(b.repo)]).toEqual([[], whole])
    },
  )

  describe('removing a peer', () => {
    it('that runs has it hand over its only copy, and then end', async () => {
      const { a, b } = await clusterOn(etcd, 'ab')
      const cid = await b.add(LONG, 'replication=1&user-allocations=b')
      const blocks = await stored(b.repo)
      expect((await a.http(`DELETE /peers/${b.id}`)).status).toBe(204)
      expect(linesOf(await a.http('GET /peers'))).toMatchObject([{ peername: 'a' }])
      await b.removed
      expect((await b.http('POST /add', ...(await formOf(['late', 'late'])))).status).toBe(409)
      expect([await b.localPins(), await a.statusOf(cid), await stored(a.repo)]).toEqual([
        [],
        { a: 'pinned' },
        blocks,
      ])
    })

    it('that is cut off has it hand over its only copy once it is back', async () => {
      const peers = await clusterOn(etcd, 'a', { peerTimeout: 2000 })
      const relay = await relayTo(etcd.members[0])
      const [{ a }, b] = [peers, await peers.join('b', { endpoints: relay.url })]
      const cid = await b.add(LONG, 'replication=1&user-allocations=b')
      const spy = serving(b, () => Promise.reject(new Error('out of reach')))
      relay.passes = () => 'cut'
      await eventually(async () => (await a.http('DELETE /peers/b')).status).toBe(204)
      await eventually(() => etcd.ctl('get', `${peers.prefix}/peers/${b.id}`)).toBe('')
      spy.mockRestore()
      relay.passes = () => true
      await b.removed
      expect(await a.statusOf(cid)).toEqual({ a: 'pinned' })
    })

    it('that is lost shows the shortfall until another comes', async () => {
      const peers = await clusterOn(etcd, 'ab')
      const { a, b } = peers
      const cid = await a.add('two', 'replication=2')
      await b.close()
      await eventually(async () => (await a.http('GET /health/alerts')).json).toMatchObject([{ peer: b.id }])
      expect(await a.statusOf(cid)).toEqual({ a: 'pinned', b: 'cluster_error' })
      await a.http('DELETE /peers/b')
      await eventually(async () => (await a.http(`GET /pins/${cid}`)).json).toMatchObject({
        allocations: [a.id],
        copies_wanted: 2,
      })
      await peers.join('c')
      await eventually(() => a.statusOf(cid)).toEqual({ a: 'pinned', c: 'pinned' })
    })
  })

  it('reads no pin while it is idle, and lists none for a new pin', async () => {
    const { a, b } = await clusterOn(etcd, 'ab', { resyncInterval: 200, peerTimeout: 2000 })
    const cid = await a.add('idle')
    await eventually(() => a.holdersOf(cid)).toEqual([...'ab'])
    await sleep(500)
    const spyOn = (call) => vi.spyOn(EtcdDatastore.prototype, call)
    const spies = ['_iterate', '_get', '_getMany'].map(spyOn)
    onTestFinished(() => spies.forEach((spy) => void spy.mockRestore()))
    await sleep(2500)
    expect(spies.flatMap(({ mock }) => mock.calls)).toEqual([])
    const next = await b.add('new')
    await eventually(a.localPins).toEqual([cid, next].sort())
    expect(spies[0]).not.toHaveBeenCalled()
  })
})
