import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { leaves, putAll, tree } from '../../../testing/dags.js'
import { faultyGateway } from '../../../testing/faulty-gateway.js'
import { ADMIN, adminOf } from './customers.js'
import { eventually, importInto, peerWith } from './peers.js'

describe("customers' pins that stall", () => {
  const dag = tree('far', 30)

  /** Each of these customers has asked for many pins, for which the gateway gives no answer. */
  async function stalledBy(names, fault = () => false) {
    const source = await faultyGateway(dag.blocks, (asked) => asked.blocks.length === 0 || fault(asked))
    const admin = adminOf(await peerWith({ token: ADMIN, fetchFrom: [source.url] }))
    for (const name of names) {
      const customer = await admin.customer(name)
      for (const nowhere of leaves(10, name)) await customer.add(nowhere)
    }
    return { admin, stalling: () => source.asked.filter(({ blocks }) => blocks === 0).length }
  }

  it('run four at a time for one customer', async () => {
    const { admin, stalling } = await stalledBy(['alice'])
    await (await admin.customer('bob')).reach('pinned', dag)
    expect(stalling()).toBe(4)
  })

  it('hold up no further customer, though they are of several', async () => {
    const { admin } = await stalledBy([...'abcde'])
    await (await admin.customer('bob')).reach('pinned', dag)
  })

  it("hold up no retry of the admin's pin, and are bounded however many customers there are", async () => {
    let isUp = false
    const { admin, stalling } = await stalledBy(
      [...'abcdefghijkl'],
      ({ response }) => !isUp && response.writeHead(404).end(),
    )
    await admin.http(`POST /pins/${dag.cid}`)
    await eventually(() => admin.statusOf(dag.cid)).toEqual({ one: 'pin_error' })
    isUp = true
    await eventually(() => admin.statusOf(dag.cid)).toEqual({ one: 'pinned' })
    expect(stalling()).toBe(16)
  })
})

it('removes a pin while a burst of new ones waits for slow batches', async () => {
  const [peer, files] = [await peerWith(), leaves(400)]
  await putAll(peer.repo, files)
  const old = await peer.add('old')
  const { addAll } = peer.repo.pins
  let [slow, release] = [0, () => {}]
  const released = new Promise((resolve) => {
    release = resolve
  })
  onTestFinished(() => release())
  vi.spyOn(peer.repo.pins, 'addAll').mockImplementation(async (cids, options) => {
    if (cids.length > 1 && ++slow) await released
    return await addAll(cids, options)
  })
  for (const [round, batches] of [1, 2, 3, 3].entries()) {
    await importInto(peer, files.slice(100 * round, 100 * round + 100))
    await eventually(() => slow).toBeGreaterThanOrEqual(batches)
  }

  await peer.http(`DELETE /pins/${old}`)
  await eventually(peer.localPins).not.toContain(old)
  release()
  await eventually(async () => (await peer.localPins()).length).toBe(files.length)
})
