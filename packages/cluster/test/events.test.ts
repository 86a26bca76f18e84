import { expect, it, onTestFinished, vi } from 'vitest'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { upTo } from '../../../testing/sweeps.js'
import { EventLog } from '../src/upkeep/event-log.js'
import { clusterOn, eventList, eventually, metricOf } from './peers.js'

it('10,000 repairs in half a minute give a few summaries, which count them all', () => {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  const onEvent = eventList()
  const log = new EventLog({ onEvent })
  for (const n of upTo(10_000)) {
    log.pin('mended', `cid${n}`)
    vi.advanceTimersByTime(3)
  }
  log.flush()
  const summaries = onEvent.of('mended')
  expect(summaries.map(({ cids }) => cids.length)).toEqual([10, 10, 10, 10])
  expect([summaries.reduce((sum, { count }) => sum + count, 0), vi.getTimerCount()]).toEqual([10_000, 0])
})

it('a shortfall that grows is told each time that it has doubled, and its end once', () => {
  const onEvent = eventList()
  const log = new EventLog({ onEvent })
  for (const count of [0, 3, 3, 5, 6, 11, 2, 0, 0, 1]) log.setShortfall(new Set(upTo(count).map(String)))
  expect(onEvent.of('shortfall').map(({ count }) => count)).toEqual([3, 6, 1])
  expect(onEvent.of('shortfall-ended')).toHaveLength(1)
})

it("a listener's failure goes to onError", async () => {
  const [error, onError] = [new Error('listener'), vi.fn()]
  const onEvent = () => {
    throw error
  }
  new EventLog({ onEvent, onError }).peerLost({ id: 'id', name: 'name' })
  await eventually(() => onError.mock.calls).toEqual([[error]])
})

describeWithEtcd('the events and metrics of a cluster', () => {
  const etcd = useEtcd()

  it('tell of a lost peer, the pins that move, those that cannot, and its return', async () => {
    const onEvent = eventList()
    const peers = await clusterOn(etcd, 'a', { onEvent, peerTimeout: 3000 })
    const [{ a }, b] = [peers, await peers.join('b', { onEvent: undefined })]
    await eventually(() => metricOf(a, 'peers')).toBe(2)
    const moves = await a.add('moves', 'replication=1&user-allocations=b')
    const [short, removed] = [await a.add('short', 'replication=2'), await a.add('removed', 'replication=2')]
    await a.add('everywhere')
    await eventually(async () => (await b.localPins()).length).toBe(4)
    const figures = () =>
      Promise.all(
        ['peers_lost', 'peer_losses_total', 'pins_reallocated_total', 'pins_below_minimum'].map((name) =>
          metricOf(a, name),
        ),
      )
    expect(await figures()).toEqual([0, 0, 0, 0])

    await b.close()
    await eventually(figures).toEqual([1, 1, 1, 2])
    await eventually(() => onEvent.of('reallocated')).toMatchObject([{ count: 1, cids: [moves] }])
    await a.http(`DELETE /pins/${removed}`)
    await eventually(figures).toEqual([1, 1, 1, 1])
    expect(onEvent.of('shortfall')).toMatchObject([{ count: 2, cids: [short, removed].sort() }])
    expect(onEvent.of('shortfall-ended')).toEqual([])

    await b.start()
    await eventually(figures).toEqual([0, 1, 1, 0])
    const peer = { id: b.id, name: 'b' }
    await eventually(() => ['peer-lost', 'peer-returned', 'shortfall-ended'].map(onEvent.of)).toMatchObject([
      [{ peer }],
      [{ peer }],
      [{}],
    ])
  })
})
