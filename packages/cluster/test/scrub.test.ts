import { once } from 'node:events'
import { readdirSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { GetFailedError, Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, it, onTestFinished, vi } from 'vitest'
import { collected, folder, leaves, putAll, tree } from '../../../testing/dags.js'
import { all, bytes, gate, systemError } from '../../../testing/data.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { clusterOn, eventList, eventually, metricOf, peerWith } from './peers.js'

const DAY = 86_400_000
const namesOf = (blocks) => blocks.map(({ cid }) => String(cid)).sort()
const sizeOf = (blocks) => blocks.reduce((sum, block) => sum + block.bytes.length, 0)
const under = (...children) => {
  const root = folder(...children)
  return { cid: root.cid, blocks: [root, ...children.flatMap((child) => child.blocks ?? child)] }
}

async function pin(peer, dags, query = '') {
  for (const { cid, blocks } of dags) {
    await putAll(peer.repo, blocks)
    await peer.http(`POST /pins/${cid}?${query}`)
    await eventually(() => peer.holdersOf(cid)).toContain(peer.name)
  }
}

/** A cluster of one, stopped. `scrub` starts it with a pass due, and `reads` has the blocks that it reads from then on. */
async function holding(dags, query) {
  const onEvent = eventList()
  const peer = await peerWith({ onEvent, scrubInterval: DAY })
  await pin(peer, dags, query)
  await peer.close()
  const [reads, { get }] = [[], peer.repo.blocks]
  const found = {
    ...{ peer, onEvent, reads, beforeRead: async (_cid) => {} },
    async scrub(options) {
      await peer.repo.open()
      await peer.repo.datastore.delete(new Key('/stowage/cluster/scrub'))
      await peer.repo.close()
      await peer.start(options)
    },
    async totals() {
      await eventually(() => onEvent.of('scrubbed').length).toBe(1)
      return onEvent.of('scrubbed')[0]
    },
  }
  vi.spyOn(peer.repo.blocks, 'get').mockImplementation(async (cid, options) => {
    await found.beforeRead(cid, options)
    reads.push(String(cid))
    return await get(cid, options)
  })
  return found
}

it('reads a block that many pins share once in a pass, and tells the totals', async () => {
  const shared = tree('shared', 20)
  const dags = leaves(5).map((own) => under(own, shared))
  const { peer, reads, scrub, totals } = await holding(dags)
  await scrub()
  const blocks = [...new Set(dags.flatMap((dag) => dag.blocks))]
  expect(await totals()).toMatchObject({ pins: 5, bytes: sizeOf(blocks), damaged: 0, unchecked: 0 })
  expect(reads.sort()).toEqual(namesOf(blocks))
  expect(await metricOf(peer, 'scrub_read_bytes_total')).toBe(sizeOf(blocks))
})

it('reads only the root of a direct pin', async () => {
  const { cid, root } = tree('direct')
  const { reads, scrub, totals } = await holding([{ cid, blocks: [root] }], 'mode=direct')
  await scrub()
  expect([await totals(), reads]).toMatchObject([{ pins: 1, damaged: 0 }, [String(cid)]])
})

it.each([
  ['small blocks at 16 KiB each', leaves(10), 16 * 1024],
  ['large blocks at their size', leaves(10, 'x'.repeat(100_000)), 100_000],
])('keeps below its rate, and counts %s', async (_, files, cost) => {
  const { scrub, totals } = await holding([under(...files)])
  const start = performance.now()
  await scrub({ scrubRate: 10 * cost })
  await totals()
  expect(performance.now() - start).toBeGreaterThan(850)
})

it('covers every block, also within a large pin, though no run is long enough for that pin', async () => {
  const dags = [under(tree('left', 20), tree('right', 20)), tree('a'), tree('b'), tree('c')]
  const held = await holding(dags)
  const { peer, reads, onEvent } = held
  held.beforeRead = async (_, { signal }) => {
    if (reads.length < 7 * runs) return
    if (!signal.aborted) await once(signal, 'abort')
    signal.throwIfAborted()
  }
  let runs = 1
  await held.scrub()
  const blocks = dags.flatMap((dag) => dag.blocks)
  for (;;) {
    await eventually(() => reads.length === 7 * runs || onEvent.of('scrubbed').length > 0).toBe(true)
    if (onEvent.of('scrubbed').length > 0) break
    await peer.close()
    expect(++runs).toBeLessThan(12)
    await peer.start()
  }
  expect(await held.totals()).toMatchObject({ pins: 4, damaged: 0, unchecked: 0 })
  expect([...new Set(reads)].sort()).toEqual(namesOf(blocks))
  const count = reads.length

  const endedAt = await metricOf(peer, 'scrub_completed_timestamp_seconds')
  await peer.close()
  await peer.start({ scrubInterval: 365 * DAY })
  await eventually(() => metricOf(peer, 'scrub_completed_timestamp_seconds')).toBe(endedAt)
  expect([endedAt > 0, reads.length, onEvent.of('scrubbed').length]).toEqual([true, count, 1])
})

it('goes on past a pin that cannot be read, and tells of it', async () => {
  const dags = [...'abc'].map((label) => tree(label))
  const held = await holding(dags)
  const [first] = namesOf(dags)
  held.beforeRead = async (cid) => String(cid) === first && Promise.reject(new Error('no answer'))
  await held.scrub()
  expect(await held.totals()).toMatchObject({ pins: 3, damaged: 0, unchecked: 1 })
  await eventually(() => held.onEvent.of('unchecked')).toMatchObject([{ count: 1, cids: [first] }])
  expect([held.reads.length, await metricOf(held.peer, 'scrub_unchecked_pins')]).toEqual([10, 1])
})

it('takes a file that cannot be opened for unchecked, not for damaged, and tells why', async () => {
  const { peer, onEvent, scrub, totals } = await holding([tree('a')])
  const blocks = join(peer.repo.path, 'blocks')
  const file = join(
    blocks,
    String(readdirSync(blocks, { recursive: true }).find((name) => /\.data$/.test(name))),
  )
  rmSync(file)
  symlinkSync(file, file)
  await scrub()
  expect(await totals()).toMatchObject({ pins: 1, damaged: 0, unchecked: 1 })
  await eventually(() => onEvent.of('unchecked')[0]?.error).toMatch(/ELOOP/)
})

it('does not forget a block that it could not check when it is stopped within that pin', async () => {
  const [dag, onEvent, reached] = [tree('sound'), eventList(), gate()]
  const cid = CID.createV1(0x55, create(0x7f, new Uint8Array(32)))
  const hashers = [{ name: 'own', code: 0x7f, digest: () => cid.multihash }]
  const earlier = await peerWith({ repoOptions: { hashers } })
  await pin(earlier, [under(under(dag), { cid, bytes: bytes('unknown') }, under(tree('other')))])
  await earlier.close()
  const peer = await peerWith({ data: earlier.data, onEvent, scrubInterval: DAY })
  await peer.close()
  const { get } = peer.repo.blocks
  let hasPassed = false
  const spy = vi.spyOn(peer.repo.blocks, 'get').mockImplementation(async (block, { signal }) => {
    if (hasPassed) await Promise.all([reached.open(), once(signal, 'abort')])
    hasPassed = cid.equals(block)
    return await get(block, { signal })
  })
  await peer.start({ scrubInterval: 100 })
  await reached.opened
  await peer.close()
  spy.mockRestore()
  await peer.start()
  await eventually(() => onEvent.of('scrubbed')).toMatchObject([{ pins: 1, unchecked: 1 }])
})

it('does not take a block with an unknown hash function for checked, and checks those beside it', async () => {
  const [dag, onEvent] = [tree('sound'), eventList()]
  const cid = CID.createV1(0x55, create(0x7f, new Uint8Array(32)))
  const hashers = [{ name: 'own', code: 0x7f, digest: () => cid.multihash }]
  const earlier = await peerWith({ repoOptions: { hashers } })
  await pin(earlier, [under({ cid, bytes: bytes('unknown') }, dag)])
  await earlier.close()
  const peer = await peerWith({ data: earlier.data, onEvent, scrubInterval: 100 })
  await eventually(() => onEvent.of('unchecked')[0]?.error).toMatch(/0x7f is unknown/)
  expect(onEvent.of('scrubbed')[0]).toMatchObject({ damaged: 0, unchecked: 1 })
  await peer.repo.blocks.put(dag.files[2].cid, bytes('damage'))
  await eventually(() => metricOf(peer, 'pins_damaged')).toBe(1)
})

it('waits while the whole storage is down, and skips nothing', async () => {
  const held = await holding([tree('a'), tree('b')])
  const onError = vi.fn()
  const down = () => Promise.reject(new Error('down'))
  held.beforeRead = () => {
    held.beforeRead = async () => {}
    vi.spyOn(held.peer.repo, 'stat').mockImplementationOnce(down)
    return Promise.reject(new GetFailedError('down'))
  }
  await held.scrub({ onError })
  expect([await held.totals(), held.reads.length]).toMatchObject([{ pins: 2, damaged: 0, unchecked: 0 }, 10])
  expect(onError.mock.calls).toMatchObject([[{ message: 'down' }]])
})

it('takes a pin that is removed and collected during its check for no damage', async () => {
  const [dags, [reached, removed]] = [
    [tree('a'), tree('b')],
    [gate(), gate()],
  ]
  onTestFinished(removed.open)
  const held = await holding(dags)
  const [{ peer }, [first, second]] = [held, namesOf(dags)]
  held.beforeRead = () => Promise.all([reached.open(), removed.opened])
  await held.scrub()
  await reached.opened
  await peer.http(`DELETE /pins/${first}`)
  await eventually(peer.localPins).toEqual([second])
  expect(await collected(peer.repo)).toHaveLength(5)
  removed.open()
  expect(await held.totals()).toMatchObject({ pins: 1, damaged: 0, unchecked: 0 })
})

it('shows damage that cannot be mended in each pin that has it, also after a restart, until it is gone', async () => {
  const [shared, onEvent] = [tree('shared'), eventList()]
  const dags = leaves(2).map((own) => under(own, shared))
  const peer = await peerWith({ onEvent, scrubInterval: 100 })
  await pin(peer, dags)
  await peer.repo.blocks.put(shared.files[0].cid, bytes('damage'))
  await eventually(() => metricOf(peer, 'pins_damaged')).toBe(2)
  await eventually(
    () => onEvent.of('scrubbed').filter(({ damaged }) => damaged === 2).length,
  ).toBeGreaterThan(1)
  expect(await metricOf(peer, 'scrub_damaged_pins_total')).toBe(2)
  await peer.close()
  expect(onEvent.of('copy-failed')[0].error).toMatch(/is damaged/)

  await peer.start({ scrubInterval: DAY })
  for (const { cid } of dags) await eventually(() => peer.statusOf(cid)).toEqual({ one: 'pin_error' })
  expect(await metricOf(peer, 'pins_damaged')).toBe(2)
  await peer.http(`DELETE /pins/${dags[0].cid}`)
  await eventually(() => metricOf(peer, 'pins_damaged')).toBe(1)
  await putAll(peer.repo, shared.blocks)
  await eventually(() => metricOf(peer, 'pins_damaged')).toBe(0)
})

it('goes on in a repo that is too full to save its progress', async () => {
  const [onEvent, onError] = [eventList(), vi.fn()]
  const peer = await peerWith({ onEvent, onError, scrubInterval: 100 })
  vi.spyOn(peer.repo.datastore, 'put').mockRejectedValue(new Error('The repo is full.'))
  await pin(peer, [tree('a')])
  await eventually(() => onEvent.of('scrubbed').length).toBeGreaterThan(2)
  expect(onError.mock.calls).toMatchObject([[{ message: expect.stringContaining('cannot save') }]])
})

describeWithEtcd('the scrub of a cluster on etcd', () => {
  const etcd = useEtcd()

  it('has a block on a bad sector written anew from another peer', async () => {
    const peers = await clusterOn(etcd, 'a')
    const [b, dag] = [await peers.join('b', { scrubInterval: 100 }), tree('x')]
    await pin(peers.a, [dag])
    await eventually(b.localPins).toEqual(namesOf([dag]))
    const [{ get }, put] = [b.repo.blocks, vi.spyOn(b.repo.blocks, 'put')]
    vi.spyOn(b.repo.blocks, 'get').mockImplementation(async (cid, options) => {
      if (dag.inner.cid.equals(cid) && !put.mock.calls.some(([written]) => cid.equals(written)))
        throw new GetFailedError('Cannot read the block.', { cause: systemError('EIO') })
      return await get(cid, options)
    })
    await eventually(() => metricOf(b, 'pins_mended_total')).toBe(1)
    await eventually(() => metricOf(b, 'pins_damaged')).toBe(0)
  })

  it.each(['flatfs', 'pack'])(
    'has damaged and missing blocks on %s mended from another peer',
    async (blocks) => {
      const peers = await clusterOn(etcd, 'a')
      const onEvent = eventList()
      const b = await peers.join('b', { blocks, onEvent, scrubInterval: 100 })
      const dags = [...'xyz'].map((label) => tree(label))
      await pin(peers.a, dags)
      await eventually(b.localPins).toEqual(namesOf(dags))
      for (const { cid } of [dags[0].files[2], dags[1].inner])
        await b.repo.blocks.delete(cid, { force: true })
      await b.repo.blocks.put(dags[0].files[2].cid, bytes('damage'))
      await eventually(() => metricOf(b, 'pins_mended_total')).toBe(2)
      await eventually(() => metricOf(b, 'pins_damaged')).toBe(0)
      expect(await all(b.repo.verify())).toEqual([])
      await b.close()
      for (const type of ['damaged', 'mended'])
        expect(new Set(onEvent.of(type).flatMap(({ cids }) => cids))).toEqual(
          new Set(namesOf(dags.slice(0, 2))),
        )
    },
  )
})
