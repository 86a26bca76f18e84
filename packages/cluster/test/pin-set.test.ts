import { MemoryDatastore } from '@stowage/datastore-core'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { UnknownOutcomeError } from '@stowage/interface-datastore'
import { expect, it, onTestFinished, vi } from 'vitest'
import { all } from '../../../testing/data.js'
import { describeWithEtcd, uniquePrefix, useEtcd } from '../../../testing/etcd.js'
import { PinSet } from '../src/state/pin-set.js'
import { enterCluster } from '../src/state/records.js'

const pinSetOn = async (store) => new PinSet(store, await enterCluster(store, 'secret'))
const counted = (cid, more) => (pin) => ({ cid, count: (pin?.count ?? 0) + 1, ...more })
const CIDS = Array.from({ length: 300 }, (_, n) => `cid${n}`)

describeWithEtcd('concurrent changes of the pin set', () => {
  const etcd = useEtcd()
  function pinSetAt(prefix) {
    const store = new EtcdDatastore(etcd.endpoints, { prefix })
    onTestFinished(() => store.close())
    return pinSetOn(store)
  }

  it('all count, from two peers, and twice for one CID', async () => {
    const prefix = uniquePrefix()
    const sets = [await pinSetAt(prefix), await pinSetAt(prefix)]
    await Promise.all(
      sets.flatMap((set) => CIDS.flatMap((cid) => [1, 2].map(() => set.update(cid, counted(cid))))),
    )
    expect((await all(sets[0].list())).map(({ count }) => count)).toEqual(Array(300).fill(4))
  })

  it('are made even if together they are too large for etcd', async () => {
    const [set, cids] = [await pinSetAt(uniquePrefix()), CIDS.slice(0, 20)]
    await Promise.all(cids.map((cid) => set.update(cid, counted(cid, { name: 'n'.repeat(200_000) }))))
    expect((await set.getMany(cids)).map(({ count }) => count)).toEqual(Array(20).fill(1))
  })
})

it('fails only the change that is refused or aborted', async () => {
  const set = await pinSetOn(new MemoryDatastore())
  const outcomes = await Promise.allSettled([
    set.update('a', counted('a')),
    set.update('b', counted('b', { name: 'n'.repeat(300_000) })),
    set.update('c', counted('c'), { signal: AbortSignal.abort() }),
    set.update('d', counted('d')),
  ])
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual([
    undefined,
    'ERR_LIMIT_EXCEEDED',
    'ERR_ABORTED',
    undefined,
  ])
  expect((await all(set.list())).map(({ cid }) => cid)).toEqual(['a', 'd'])
})

it('settles each change of a shared commit whose outcome is unknown', async () => {
  const store = new MemoryDatastore()
  const set = await pinSetOn(store)
  const lost = vi.spyOn(store, '_writeIf').mockRejectedValueOnce(new UnknownOutcomeError('No answer.'))
  await Promise.all(['a', 'b'].map((cid) => set.update(cid, counted(cid))))
  expect([lost.mock.calls[0][1].length, (await all(set.list())).length]).toEqual([2, 2])
})
