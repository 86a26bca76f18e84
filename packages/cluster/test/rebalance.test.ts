import { expect, it, onTestFinished, vi } from 'vitest'
import { gate } from '../../../testing/data.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { upTo } from '../../../testing/sweeps.js'
import { PinSet } from '../src/state/pin-set.js'
import { clusterOn, eventually, linesOf, peerWith } from './peers.js'

const ROUTE = 'POST /allocations/rebalance'
const countsOf = (peers) => Promise.all(peers.map(async (peer) => (await peer.localPins()).length))

it('a cluster of one has nothing to move, and refuses a mistyped dry run', async () => {
  const { http } = await peerWith()
  expect([(await http(ROUTE)).status, (await http(`${ROUTE}?dryrun=true`)).status]).toEqual([204, 400])
})

describeWithEtcd('rebalancing', () => {
  const etcd = useEtcd()

  /** Twelve pins on `a`, and a peer that has joined since. */
  async function grown(options) {
    const peers = await clusterOn(etcd, 'a', { allocateBy: 'pincount', replicationMin: 1, ...options })
    for (const n of upTo(12)) await peers.a.add(`file ${n}`)
    const [{ a }, b] = [peers, await peers.join('b')]
    await eventually(async () => linesOf(await a.http('GET /peers')).length).toBe(2)
    return { a, b, peers }
  }

  /** Holds the first run up just before it writes. */
  function heldUp() {
    const [reached, released, { update }] = [gate(), gate(), PinSet.prototype]
    const spy = vi.spyOn(PinSet.prototype, 'update').mockImplementation(async function (...args) {
      reached.open()
      await released.opened
      return await update.apply(this, args)
    })
    onTestFinished(() => void [released.open(), spy.mockRestore()])
    return { reached: reached.opened.then(() => spy.mockRestore()), release: released.open }
  }

  it('moves what a dry run has shown, and then nothing more', async () => {
    const { a, b } = await grown()
    const before = await a.pins()
    const planned = linesOf(await a.http(`${ROUTE}?dry-run=true`))
    expect(planned).toMatchObject(upTo(6).map(() => ({ from: [a.id], to: [b.id] })))
    expect(await a.pins()).toEqual(before)
    expect(linesOf(await b.http(ROUTE))).toEqual(planned)
    expect((await a.http(ROUTE)).status).toBe(204)
    await eventually(() => countsOf([a, b])).toEqual([6, 6])
    expect(await b.localPins()).toEqual(planned.map(({ cid }) => cid).sort())
  })

  it("by free space fills each peer's StorageMax alike, and follows a change of it", async () => {
    const { a, b } = await grown({ allocateBy: 'freespace', peerTimeout: 2000 })
    await b.repo.config.set('Datastore.StorageMax', '30GB')
    await eventually(async () => linesOf(await a.http(`${ROUTE}?dry-run=true`)).length).toBe(9)
    await a.http(ROUTE)
    await eventually(() => countsOf([a, b])).toEqual([3, 9])
    await a.http('POST /ipfs/gc')
    expect((await b.http(ROUTE)).status).toBe(204)
  })

  it('by free space refuses while a peer has no StorageMax, which gives it no share', async () => {
    const { a, b } = await grown({ allocateBy: 'freespace', peerTimeout: 2000 })
    await b.repo.config.set('Datastore.StorageMax', '')
    await eventually(async () => (await a.http(`${ROUTE}?dry-run=true`)).text).toMatch(
      /"b.+Datastore.StorageMax/,
    )
  })

  it('refuses a second run meanwhile, and leaves pins that have changed since it planned', async () => {
    const { a, b } = await grown()
    const [removed, named, renamed] = linesOf(await a.http(`${ROUTE}?dry-run=true`)).map(({ cid }) => cid)
    const { reached, release } = heldUp()
    const running = a.http(ROUTE)
    await reached
    expect((await b.http(ROUTE)).json).toMatchObject({
      code: 409,
      message: expect.stringContaining('already'),
    })
    await b.http(`DELETE /pins/${removed}`)
    await b.http(`POST /pins/${named}?user-allocations=a`)
    await b.http(`POST /pins/${renamed}?name=new`)
    release()
    expect(linesOf(await running)).toHaveLength(4)
    const pins = new Map((await a.pins()).map((pin) => [pin.cid, pin]))
    expect([removed, named, renamed].map((cid) => pins.get(cid))).toMatchObject([
      undefined,
      { allocations: [a.id] },
      { allocations: [b.id], name: 'new' },
    ])
  })

  it('refuses while a peer is lost, and works once that peer is removed', async () => {
    const { a, peers } = await grown({ peerTimeout: 2000 })
    await (await peers.join('c')).close()
    await eventually(async () => (await a.http('GET /health/alerts')).json.length).toBe(1)
    expect((await a.http(ROUTE)).json).toMatchObject({
      code: 409,
      message: expect.stringMatching(/"c" is not running/),
    })
    await a.http('DELETE /peers/c')
    expect(linesOf(await a.http(ROUTE))).toHaveLength(6)
  })
})
