import { CID } from 'multiformats/cid'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { collected, folder, hashesOf, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes } from '../../../testing/data.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { freePort } from '../../../testing/ports.js'
import { PinSet } from '../src/state/pin-set.js'
import { clusterOn, eventually, formOf, HELLO, peerWith, relayedBy } from './peers.js'

const lose = ({ repo }, { cid }) => repo.blocks.delete(cid, { force: true })
const alter = ({ repo }, { cid }) => repo.blocks.put(cid, bytes('damage'))

async function expectWhole({ repo }, dag) {
  await collected(repo)
  expect([await stored(repo), await all(repo.verify())]).toEqual([hashesOf(dag.blocks), []])
}

/** Resolves when the peer has nothing left to do, and has that many copies. */
const rests = (peer, copies) =>
  eventually(async () => (await peer.http('GET /metrics')).text).toMatch(
    new RegExp(`pins_held ${copies}\n.*pins_unsettled 0\n`, 's'),
  )

describeWithEtcd('a peer that gives up its copy', () => {
  const etcd = useEtcd()

  async function onBoth(peers) {
    const { a, b } = peers
    const dag = tree('moves')
    await putAll(a.repo, dag.blocks)
    await a.http(`POST /pins/${dag.cid}?replication=2`)
    await eventually(() => a.holdersOf(dag.cid)).toEqual([...'ab'])
    return { a, b, dag }
  }

  it('is never one that is named, and a pin moves to one that is', async () => {
    const { a, b, dag } = await onBoth(await clusterOn(etcd, 'ab'))
    for (const [stays, goes] of [
      [a, b],
      [b, a],
      [a, b],
    ]) {
      const { json } = await a.http(`POST /pins/${dag.cid}?replication=1&user-allocations=${stays.name}`)
      expect(json.allocations).toEqual([stays.id])
      await eventually(goes.localPins).toEqual([])
      await expectWhole(stays, dag)
    }
    const updated = await a.http(`POST /pins/${dag.inner.cid}?pin-update=${dag.cid}&user-allocations=b`)
    expect(updated.json.allocations).toEqual([b.id])
  })

  it.each([
    ['lost', lose],
    ['altered', alter],
  ])('for fewer replicas waits until a leaf that was %s is mended from it', async (_, damage) => {
    const { a, b, dag } = await onBoth(await clusterOn(etcd, 'ab'))
    const [stays, goes] = a.id < b.id ? [a, b] : [b, a]
    await damage(stays, dag.files[1])
    await a.http(`POST /pins/${dag.cid}?replication=1`)
    await eventually(goes.localPins).toEqual([])
    await a.http('POST /ipfs/gc')
    await expectWhole(stays, dag)
  })

  it('on being removed waits for the same', async () => {
    const { a, b, dag } = await onBoth(await clusterOn(etcd, 'ab'))
    await a.http(`POST /pins/${dag.cid}`)
    await alter(a, dag.files[0])
    await a.http('DELETE /peers/b')
    await b.removed
    await expectWhole(a, dag)
  })

  it('on coming back after its pin was repaired waits for the same', async () => {
    const { a, b } = await clusterOn(etcd, 'ab', { peerTimeout: 2000 })
    const dag = tree('repaired')
    for (const { repo } of [a, b]) await putAll(repo, dag.blocks)
    await a.http(`POST /pins/${dag.cid}?replication=1&user-allocations=b`)
    await rests(b, 1)
    await b.close()
    await rests(a, 1)
    await alter(a, dag.files[0])
    await b.start()
    await eventually(b.localPins).toEqual([])
    await expectWhole(a, dag)
  })

  it('of an upload that is not allocated to it waits for the same', async () => {
    const { a, b } = await clusterOn(etcd, 'ab')
    const leaf = block('uploaded')
    await a.add(leaf.bytes, 'cid-version=1&replication=1&user-allocations=a')
    await alter(a, leaf)
    await b.add(leaf.bytes, 'cid-version=1')
    await rests(b, 0)
    await expectWhole(a, { blocks: [leaf] })
  })

  it('of an earlier cluster waits for the same', async () => {
    const peers = await clusterOn(etcd, 'a')
    const { a } = peers
    const dag = tree('inherited')
    await putAll(a.repo, dag.blocks)
    await a.http(`POST /pins/${dag.cid}?replication=1`)
    await rests(a, 1)
    await alter(a, dag.files[2])
    const earlier = await peerWith()
    await pinned(earlier.repo, dag, { name: 'stowage-cluster:earlier' })
    await earlier.close()
    const b = await peers.join('b', { data: earlier.data })
    await eventually(b.localPins).toEqual([])
    await expectWhole(a, dag)
  })

  it('keeps it while the copy that stays cannot be mended', async () => {
    const { a, b, dag } = await onBoth(await clusterOn(etcd, 'ab'))
    for (const peer of [a, b]) await alter(peer, dag.files[0])
    const [stays, goes] = a.id < b.id ? [a, b] : [b, a]
    await a.http(`POST /pins/${dag.cid}?replication=1`)
    await eventually(() => a.errorsOf(dag.cid)).toContain(String(dag.files[0].cid))
    expect(await collected(goes.repo)).toEqual([])
    await putAll(goes.repo, dag.blocks)
    await eventually(goes.localPins).toEqual([])
    await expectWhole(stays, dag)
  })

  it('keeps it, and says why, while the peer that stays is too old to hash its copy', async () => {
    const [peers, port, warnings] = [await clusterOn(etcd, ''), await freePort(), []]
    let isOld = true
    const advertise = await relayedBy(`http://127.0.0.1:${port}`, (path, pass, response) =>
      isOld && !/^\/peer\/(blocks|reports|recover|gc)/.test(path) ? response.writeHead(404).end() : pass(),
    )
    await peers.join('a', { advertise, listen: { api: '0', pinning: '0', peers: String(port) } })
    await peers.join('b', { onError: ({ message }) => warnings.push(message) })
    const { b } = peers
    const cid = await b.add('spare', 'replication=1&user-allocations=a')
    await eventually(() => warnings.join()).toMatch(/no copy is given up.* a: .*Upgrade/)
    expect(await b.localPins()).toEqual([cid])
    isOld = false
    await eventually(b.localPins).toEqual([])
  })

  it('keeps it if the hash function of a leaf is unknown', async () => {
    const warnings = []
    const cid = CID.decode(Uint8Array.of(1, 0x55, 0x7f, 32, ...new Uint8Array(32)))
    const leaf = { cid, bytes: bytes('unknown') }
    const root = folder(leaf)
    // A repo pins no block of an unknown hash function, so the peer that stays loses the function afterwards.
    const peers = await clusterOn(etcd, 'ab', {
      onError: ({ message }) => warnings.push(message),
      repoOptions: { hashers: [{ name: 'own', code: 0x7f, digest: () => cid.multihash }] },
    })
    const { a: earlier, b } = peers
    for (const { repo } of [earlier, b]) await putAll(repo, [root, leaf])
    await b.http(`POST /pins/${root.cid}?replication=2`)
    await eventually(() => b.holdersOf(root.cid)).toEqual([...'ab'])
    await earlier.close()
    const a = await peers.join('a', { data: earlier.data, repoOptions: {} })
    await a.http(`POST /pins/${root.cid}?replication=1&user-allocations=a`)
    await eventually(() => warnings.join()).toMatch(/no copy is given up.*0x7f is unknown/)
    expect([await b.localPins(), await a.holdersOf(root.cid)]).toEqual([[String(root.cid)], ['a']])
  })

  it('for a replaced request waits until the new pin is whole', async () => {
    const { a, b } = await clusterOn(etcd, 'ab', { replicationMin: 1, replicationMax: 1 })
    const [old, next] = [tree('shared', 2), tree('shared', 3)]
    await putAll(a.repo, old.blocks)
    await putAll(b.repo, next.blocks)
    await a.http(`POST /pins/${old.cid}?user-allocations=a`)
    await a.http(`POST /pins/${next.cid}?user-allocations=b`)
    for (const peer of [a, b]) await rests(peer, 1)
    await alter(b, next.files[0])
    await a.service(`POST /pins/${old.cid}`, JSON.stringify({ cid: String(next.cid) }))
    await eventually(a.localPins).toEqual([])
    await expectWhole(b, next)
  })

  it('hands it to a peer that hashes the blocks it already has', async () => {
    const { a, b } = await clusterOn(etcd, 'ab')
    const dag = await pinned(a.repo, tree('leftover'))
    await alter(b, dag.files[0])
    await a.http(`POST /pins/${dag.cid}`)
    await eventually(() => a.holdersOf(dag.cid)).toEqual([...'ab'])
    await expectWhole(b, dag)
  })

  it('is mended when gc finds it broken, and can then be collected beside', async () => {
    const { a, dag } = await onBoth(await clusterOn(etcd, 'ab'))
    await lose(a, dag.inner)
    const errorOfGc = async () => (await a.http('POST /ipfs/gc?local=true')).json.peer_map[a.id].error
    expect(await errorOfGc()).toContain(`the copy of ${dag.cid} is damaged. It is being mended`)
    await eventually(errorOfGc).toBe(undefined)
    await expectWhole(a, dag)
  })

  it('tells the caller of gc when a repo refuses to collect', async () => {
    const { a, b } = await clusterOn(etcd, 'ab')
    const refusal = Object.assign(new Error('The pins are unknown.'), { code: 'ERR_UNKNOWN_ROOTS' })
    for (const { repo } of [a, b])
      vi.spyOn(repo, 'gc').mockImplementation(async function* () {
        yield await Promise.reject(refusal)
      })
    expect(Object.values((await a.http('POST /ipfs/gc')).json.peer_map)).toMatchObject(
      Array(2).fill({ keys: [], error: refusal.message }),
    )
  })
})

describe('what another caller owns', () => {
  async function withInherited(dag, options) {
    const peer = await peerWith()
    await pinned(peer.repo, dag, { name: 'stowage-cluster:earlier', ...options })
    await peer.close()
    return await peer.start()
  }

  /** Runs `act` in place of the next change to the pin set, and gives it that change to make. */
  function onNextChange(act) {
    const { update } = PinSet.prototype
    const spy = vi.spyOn(PinSet.prototype, 'update').mockImplementationOnce(function (...args) {
      return act(() => update.apply(this, args))
    })
    onTestFinished(() => spy.mockRestore())
  }

  it.each([true, false])(
    'outlasts a failed upload: the pin of an earlier cluster, recursive: %s',
    async (recursive) => {
      const leaf = block('inherited')
      const peer = await withInherited({ cid: leaf.cid, blocks: [leaf] }, { recursive })
      const before = await all(peer.repo.pins.ls())
      onNextChange(() => Promise.reject(new Error('out of reach')))
      const answer = await peer.http('POST /add?cid-version=1', ...(await formOf(['file', leaf.bytes])))
      expect(answer.json.message).toBe('out of reach')
      await rests(peer, 0)
      expect(await all(peer.repo.pins.ls())).toEqual(before)

      await peer.add(leaf.bytes, 'cid-version=1')
      await eventually(peer.localPins).toEqual([String(leaf.cid)])
      await peer.http(`DELETE /pins/${leaf.cid}`)
      await eventually(peer.localPins).toEqual([])
    },
  )

  it('outlasts a direct pin: the recursive pin of an earlier cluster', async () => {
    const dag = tree('inherited')
    const peer = await withInherited(dag)
    await peer.http(`POST /pins/${dag.cid}?mode=direct`)
    await rests(peer, 1)
    await peer.http(`DELETE /pins/${dag.cid}`)
    await rests(peer, 0)
    await expectWhole(peer, dag)
  })

  it('gets no expiry from an upload: a pin that is made during it', async () => {
    const peer = await peerWith()
    onNextChange((change) => peer.http(`POST /pins/${HELLO}?name=lasting`).then(change))
    await peer.add('hello world\n', 'expire-in=1h')
    expect(await peer.pins()).toMatchObject([{ name: 'lasting', expire_at: '0001-01-01T00:00:00Z' }])
  })

  it.each(['drops', 'refuses'])(
    "stays the owner's if it wins the race with the cluster's pin, in a repo that %s the name",
    async (reaction) => {
      const peer = await peerWith()
      const { pins } = peer.repo
      const { add } = pins
      vi.spyOn(pins, 'add').mockImplementationOnce(async (cid) => {
        await add(cid, { name: 'mine' })
        if (reaction === 'refuses')
          throw Object.assign(new Error('taken'), { code: 'ERR_INVALID_PARAMETERS' })
      })
      const cid = await peer.add('raced')
      expect((await all(pins.ls())).map(({ name }) => name).sort()).toEqual([
        'mine',
        expect.stringMatching(`^stowage-cluster:.*:recursive:${cid}$`),
      ])
    },
  )
})
