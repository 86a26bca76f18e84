// One cluster goes from the first release to this version, a peer at a time, and back. Each test goes on from the last.
import { existsSync, rmSync, writeFileSync } from 'node:fs'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { joined, smallFiles } from '../testing/cluster-files.js'
import { eventually, on, PeerProcess, uploadOf } from '../testing/cluster-peer.js'
import { describeWithEtcd, useEtcd } from '../testing/etcd.js'
import { lastingFolder } from '../testing/folders.js'
import { describeWithProgram } from '../testing/requirements.js'
import { RELEASE } from './programs.js'

const PROGRAM = { found: existsSync(RELEASE.stamp), install: 'npm run install-release' }
/** What a leader of this version logs when it has moved pins. */
const LED = 'Reallocated'

function upgrade() {
  const [folder, etcd] = [lastingFolder(), useEtcd()]
  let [a, b, c] = []
  let peers = []
  /** Every file that is pinned, with its number of copies. */
  const pinned = new Map()
  let made = 0
  const newFile = (leaves = 3) => joined(smallFiles(`file ${made++}`, leaves, 2000))

  async function restart(peer, release) {
    await peer.kill('SIGTERM')
    await peer.start(release)
  }

  /** Until `status` on one peer shows these peers as `pinned`, and their disks bear it out. */
  const copied = (files, holders, asked = holders[0]) =>
    eventually(async () => {
      const statuses = new Map((await asked.ask('api', 'GET /pins')).map((one) => [one.cid, one.peer_map]))
      for (const file of files)
        for (const peer of holders) {
          expect(statuses.get(file.cid)[peer.id], `${file.cid} on ${peer.name}`).toMatchObject({
            status: 'pinned',
          })
          expect(peer.hasWhole(file)).toBe(true)
        }
    })

  async function add(through, holders, file = newFile()) {
    // It may not have heard yet that a peer is back.
    await eventually(async () => {
      await through.ask('api', ...(await uploadOf(file, on(...holders))))
      const [{ allocations }] = await through.ask('api', `GET /allocations/${file.cid}`)
      expect(allocations.sort()).toEqual(holders.map(({ id }) => id).sort())
    })
    await copied([file], holders, through)
    pinned.set(file, holders.length)
    return file
  }

  async function request(through, file, details, token) {
    const body = JSON.stringify({ cid: file.cid, ...details })
    return (await through.ask('pinning', 'POST /pins', { body, token }))[0].requestid
  }

  /** Leaves a pin to its requests alone. */
  const dropUpload = (through, file) => through.ask('pinning', `DELETE /pins/${file.cid}`)

  async function requestsOf(through, token, query = '') {
    const path = `GET /pins?limit=1000&status=queued,pinning,pinned,failed${query}`
    const [{ results }] = await through.ask('pinning', path, { token })
    return results.map(({ requestid, status, pin }) => ({
      requestid,
      status,
      name: pin.name,
      meta: pin.meta,
    }))
  }

  async function collect(through) {
    const [{ peer_map }] = await through.ask('api', 'POST /ipfs/gc')
    expect(Object.values(peer_map).map(({ error }) => error)).toEqual(peers.map(() => undefined))
  }

  async function expectNothingLost(through) {
    await eventually(async () => {
      await collect(through)
      for (const [file, copies] of pinned)
        expect(peers.filter((peer) => peer.hasWhole(file)).length, file.cid).toBeGreaterThanOrEqual(copies)
      expect(await requestsOf(through, undefined, '&name=early')).toEqual([early])
    })
    const listed = (await through.ask('api', 'GET /allocations')).map(({ cid }) => cid)
    expect(listed.sort()).toEqual([...pinned.keys()].map(({ cid }) => cid).sort())
  }

  /** Each case gives the peer that is asked, and one of the other version. */
  function worksThroughEither(cases) {
    describe.each(Object.entries(cases))('through a peer of %s', (_, pair) => {
      it('copies a large DAG and a burst of small pins to both versions', async () => {
        const [through] = pair()
        await add(through, peers, newFile(150))
        const burst = smallFiles(`burst ${made++}`, 60)
        await add(through, [through], joined(burst))
        const lines = burst.map(({ cid }) =>
          JSON.stringify({ cid, replication_factor_min: 3, replication_factor_max: 3 }),
        )
        await through.ask('api', 'POST /allocations', { body: lines.join('\n') })
        await copied(burst, peers, through)
        for (const file of burst) pinned.set(file, 3)
      })

      it('recovers a deleted and a damaged block, each from the other version', async () => {
        const [through, other] = pair()
        const file = await add(through, [through, other])
        rmSync(other.pathOf(file.blocks[1]))
        writeFileSync(through.pathOf(file.blocks[2]), 'damaged')
        await through.ask('api', `POST /pins/${file.cid}/recover`)
        await copied([file], [through, other])
        rmSync(other.pathOf(file.blocks[3]))
        await through.ask('api', 'POST /pins/recover')
        await copied([file], [through, other])
      })

      it('unpins and collects on both versions, and loses nothing else', async () => {
        const [through] = pair()
        const file = await add(through, peers)
        await through.ask('api', `DELETE /pins/${file.cid}`)
        pinned.delete(file)
        await eventually(async () => {
          await collect(through)
          expect(peers.filter((peer) => peer.hasAnyOf(file))).toEqual([])
        })
        await expectNothingLost(through)
      })
    })
  }

  /** With `b` lost, `a` and `c` can get its pins only from each other. */
  async function loseB(release, others = []) {
    const files = [await add(a, [a, b]), await add(c, [b, c]), ...others]
    await b.kill()
    await copied(files, [a, c])
    await b.start(release)
  }

  let [early, alice, bob, spare] = []
  const hers = { name: 'of alice', meta: { owner: 'alice' } }
  async function expectCustomersApart(through) {
    await eventually(async () =>
      expect(await requestsOf(through, alice.token)).toEqual([
        { requestid: alice.id, status: 'pinned', ...hers },
      ]),
    )
    expect((await requestsOf(through, bob.token)).map(({ requestid }) => requestid)).toEqual([bob.id])
    for (const method of ['GET', 'DELETE'])
      expect((await through.call('pinning', `${method} /pins/${alice.id}`, bob)).status).toBe(404)
  }

  beforeAll(async () => {
    const settings = {
      replication_min: 2,
      replication_max: 2,
      peer_timeout: '8s',
      etcd: { endpoints: etcd.endpoints },
    }
    peers = await Promise.all(['a', 'b', 'c'].map((name) => PeerProcess.create(folder, name, settings)))
    ;[a, b, c] = peers
    // The peer that has run the longest leads.
    await c.start(RELEASE.program)
    await Promise.all([a, b].map((peer) => peer.start(RELEASE.program)))
    await eventually(async () => expect(await a.ask('api', 'GET /peers')).toHaveLength(3))
    await add(a, [a, b], newFile(50))
    await add(b, [b, c])
    const file = await add(c, [a, c])
    const details = { name: 'early', meta: { made: 'before' } }
    early = { requestid: await request(b, file, details), status: 'pinned', ...details }
    await dropUpload(b, file)
  })
  afterAll(() => Promise.all(peers.map((peer) => peer.kill())))

  describe('with one peer upgraded, and a leader of the release', () => {
    beforeAll(() => restart(a))
    worksThroughEither({ 'this version': () => [a, c], 'the release': () => [c, a] })

    it('serves through the new gateway what only peers of the release hold', async () => {
      const file = await add(b, [b, c], newFile(40))
      expect((await a.call('gateway', `GET /ipfs/${file.cid}`)).bytes?.equals(file.content)).toBe(true)
      expect(a.hasAnyOf(file)).toBe(false)
      expect((await a.call('gateway', `GET /ipfs/${newFile(2).cid}`)).status).toBe(404)
    })

    it('tells which peers still run the release', async () => {
      const old = (await a.ask('api', 'GET /peers')).filter(({ version }) => version === '0.1.0')
      expect(old.map(({ peername }) => peername)).toEqual(['b', 'c'])
    })

    it("takes customers on the new peer, and refuses their tokens on the release's", async () => {
      const customer = async (name, file, details) => {
        const [{ token }] = await a.ask('api', `POST /tokens?customer=${name}`)
        const id = await request(a, file, details, token)
        await dropUpload(a, file)
        return { token, id, file }
      }
      alice = await customer('alice', await add(a, [a, b]), hers)
      bob = await customer('bob', await add(b, [b, c]), { name: 'of bob' })
      await expectCustomersApart(a)
      expect(await requestsOf(a, bob.token)).toMatchObject([{ status: 'pinning' }])
      for (const listener of ['pinning', 'api'])
        expect((await c.call(listener, 'GET /pins', bob)).status).toBe(401)
    })

    it("moves a lost peer's pins in both directions, and a customer's with them", async () => {
      await loseB(RELEASE.program, [alice.file])
      expect(a.log).not.toContain(LED)
      await expectCustomersApart(a)
    })

    it('keeps a copy although a peer of the release says that it has one', async () => {
      spare = await add(a, [a, c])
      writeFileSync(c.pathOf(spare.blocks[1]), 'damaged')
      await a.ask('api', `POST /pins/${spare.cid}?${on(c)}`)
      pinned.set(spare, 1)
      await eventually(() => expect(a.log).toContain(`could check their copies of ${spare.cid}`))
      await collect(a)
      expect(a.hasWhole(spare)).toBe(true)
    })
  })

  describe('with two peers upgraded, and a leader of this version', () => {
    beforeAll(async () => {
      await restart(b)
      await restart(c, RELEASE.program)
    })
    worksThroughEither({ 'this version': () => [b, c], 'the release': () => [c, b] })

    it("moves a lost peer's pins in both directions", async () => {
      await loseB()
      await eventually(() => expect(a.log).toContain(LED))
    })
  })

  describe('with every peer upgraded', () => {
    beforeAll(() => restart(c))

    it('mends the copy that the release could not check, and then drops the spare one', async () => {
      await eventually(async () => {
        await a.ask('api', 'POST /pins/recover?local=true')
        await collect(c)
        expect([a.hasAnyOf(spare), c.hasWhole(spare)]).toEqual([false, true])
      })
    })

    it('has lost nothing, and serves every pin from every peer', async () => {
      await expectNothingLost(c)
      for (const file of pinned.keys())
        for (const peer of peers)
          expect((await peer.call('gateway', `GET /ipfs/${file.cid}`)).bytes?.equals(file.content)).toBe(true)
    })

    it('has charged each customer, also for a pin that only the release held', async () => {
      await expectCustomersApart(c)
      const used = [alice, bob].map(({ file }) => ({ used: file.size }))
      await eventually(async () => expect(await c.ask('api', 'GET /customers')).toMatchObject(used))
    })
  })

  describe('going back', () => {
    let widened = null
    beforeAll(async () => {
      const file = await add(a, peers)
      const [{ token }] = await a.ask('api', 'POST /tokens?customer=carol')
      const id = await request(a, file, {}, token)
      await eventually(async () => expect(await requestsOf(a, token)).toMatchObject([{ status: 'pinned' }]))
      await dropUpload(a, file)
      await a.ask('api', `POST /pins/${file.cid}?mode=direct&${on(...peers)}`)
      widened = { file, token, id }
    })

    it('keeps every pin on the release, after a stop or a crash, and takes new ones', async () => {
      await b.kill()
      for (const peer of [b, a, c]) await restart(peer, RELEASE.program)
      await add(a, peers)
      await expectNothingLost(b)
      expect((await a.call('pinning', 'GET /pins', alice)).status).toBe(401)
    })

    it('has its customers again after a second upgrade', async () => {
      await a.ask('api', `POST /pins/${widened.file.cid}?mode=recursive&${on(...peers)}`)
      for (const peer of peers) await restart(peer)
      await expectCustomersApart(b)
      await expectNothingLost(b)
    })

    it('keeps whole a direct pin that the release has made recursive, when its customer leaves', async () => {
      await b.ask('pinning', `DELETE /pins/${widened.id}`, widened)
      expect(await b.ask('api', `GET /allocations/${widened.file.cid}`)).toMatchObject([
        { mode: 'recursive' },
      ])
      await expectNothingLost(b)
    })
  })
}

describeWithProgram('the first release', PROGRAM, () =>
  describeWithEtcd('in a cluster that is upgraded', upgrade),
)
