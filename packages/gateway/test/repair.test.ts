import { mfs } from '@stowage/unixfs'
import { encode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import { describe, expect, it, vi } from 'vitest'
import { cbor, hashesOf, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, key } from '../../../testing/data.js'
import { faultyGateway } from '../../../testing/faulty-gateway.js'
import { damageRecord, RECORD_PARTS } from '../../../testing/pack-damage.js'
import { repairRepo } from '../src/index.js'
import { onDisk, site, without } from './fetch-aids.js'

const spoil = (repo, ...blocks) =>
  putAll(
    repo,
    blocks.map(({ cid }) => ({ cid, bytes: bytes('spoilt') })),
  )
const lose = (repo, ...blocks) =>
  all(
    repo.blocks.deleteMany(
      blocks.map(({ cid }) => cid),
      { force: true },
    ),
  )
const repairFrom = async (repo, blocks, options) =>
  repairRepo(repo, { from: [(await faultyGateway(blocks)).url], ...options })
const heliaPin = (repo, cid, depth) =>
  repo.datastore.put(key(`/pin/${cid.toV1().toString(base36)}`), encode({ depth, metadata: {} }))

const ROOTS = {
  'a pin': (repo, cid) => repo.pins.add(cid),
  'a tag': (repo, cid) => repo.tags.set('name', cid),
  MFS: (repo, cid) => mfs(repo).setRoot(cid),
  "Helia's pin": (repo, cid) => heliaPin(repo, cid, Infinity),
}

describe.each(['flatfs', 'pack'])('a repair on %s', (blocks) => {
  const cases = Object.entries(ROOTS).flatMap(([name, keep]) =>
    [false, true].map((isAside) => [name, isAside, keep]),
  )
  it.each(cases)(
    'restores all under %s, also beneath a lost block (set aside first: %s)',
    async (_, isAside, keep) => {
      const [repo, dag] = [await onDisk({ blocks }), site(3, 3)]
      await putAll(repo, dag.blocks)
      await keep(repo, dag.cid)
      await lose(repo, dag.nodes[0], dag.files[0], dag.files[3])
      await spoil(repo, dag.root, dag.nodes[1], dag.files[1], dag.files[8])
      if (isAside) await all(repo.verify({ setAside: true }))
      expect(await repairFrom(repo, dag.blocks)).toMatchObject({ blocks: 7, removed: [], damage: [] })
      expect(await repo.dagStat([dag.cid])).toMatchObject({ blocks: 13 })
      expect([await all(repo.verify()), await all(repo.gc())]).toEqual([[], []])
    },
  )

  it('gets no more than a direct pin, a shallow pin of Helia or a partial tag has kept', async () => {
    const [repo, direct, shallow, partial] = [await onDisk({ blocks }), tree('a'), tree('b'), tree('c')]
    const kept = [direct.root, shallow.root, shallow.inner, partial.root, partial.inner, partial.files[0]]
    await putAll(repo, kept)
    await repo.pins.add(direct.cid, { recursive: false })
    await heliaPin(repo, shallow.cid, 1)
    await repo.tags.set('some', partial.cid, { partial: true })
    await repo.blocks.put(partial.files[1].cid, partial.files[1].bytes)
    const before = await stored(repo)
    await lose(repo, direct.root, shallow.inner, partial.files[0])
    await spoil(repo, shallow.root, partial.inner, partial.files[1])
    const everything = [direct, shallow, partial].flatMap((dag) => dag.blocks)
    expect(await repairFrom(repo, everything)).toMatchObject({ blocks: 6, damage: [] })
    expect(await stored(repo)).toEqual(before)
  })

  it.each([false, true])(
    'removes a damaged block that nothing keeps, and asks nobody (setAside: %s)',
    async (setAside) => {
      const [repo, spare, source] = [await onDisk({ blocks }), block('spare'), await faultyGateway([])]
      await spoil(repo, spare)
      expect(await repairRepo(repo, { from: [source.url], setAside })).toMatchObject({
        removed: [spare.cid],
        damage: [],
      })
      expect([source.asked, await all(repo.verify())]).toEqual([[], []])
    },
  )

  it.each([false, true])(
    'restores a block that came after its partial tag (setAside: %s)',
    async (setAside) => {
      const [repo, dag] = [await onDisk({ blocks }), tree('a')]
      await putAll(repo, [dag.root])
      await repo.tags.set('some', dag.cid, { partial: true })
      await putAll(repo, dag.blocks)
      const before = await stored(repo)
      await spoil(repo, dag.inner)
      expect(await repairFrom(repo, dag.blocks, { setAside })).toMatchObject({ blocks: 1, damage: [] })
      expect([await all(repo.gc()), await stored(repo)]).toEqual([[], before])
    },
  )

  it('does not delete a block that was put again after it was found damaged', async () => {
    const [repo, spare] = [await onDisk({ blocks }), block('spare')]
    await spoil(repo, spare)
    const verify = repo.verify.bind(repo)
    vi.spyOn(repo, 'verify').mockImplementationOnce(async function* (options) {
      yield* verify(options)
      await putAll(repo, [spare])
    })
    expect(await repairFrom(repo, [])).toMatchObject({ removed: [], damage: [] })
    expect(await stored(repo)).toEqual(hashesOf([spare]))
  })

  it('mends what it can, tells what is left, and deletes nothing that a lost block may lead to', async () => {
    const [repo, dag] = [await onDisk({ blocks }), site(2, 2)]
    await putAll(repo, dag.blocks)
    await mfs(repo).setRoot(dag.cid)
    await lose(repo, dag.nodes[0])
    await spoil(repo, dag.files[0], dag.files[3])
    const { damage, removed, sources } = await repairFrom(repo, without(dag.blocks, dag.nodes[0]))
    expect([hashesOf(damage), removed]).toEqual([hashesOf([dag.nodes[0], dag.files[0]]), []])
    expect(sources[0].summary).toMatch(/gave 1 block, had no such block/)
  })
})

it('deletes nothing that a pinned block of an unknown codec may lead to', async () => {
  const [repo, leaf] = [await onDisk(), block('leaf')]
  const { cid, bytes } = cbor(leaf)
  await repo.blocks.put(cid, bytes)
  await heliaPin(repo, CID.createV1(0x300001, cid.multihash), Infinity)
  await spoil(repo, leaf)
  expect(await repairFrom(repo, [])).toMatchObject({
    removed: [],
    damage: [{ problem: 'damaged' }, { problem: 'undecodable' }],
  })
})

it.each(Object.keys(RECORD_PARTS))('replaces a packed record with decayed %s', async (part) => {
  const repo = await onDisk({ blocks: 'pack' })
  const dag = await pinned(repo, tree('a'))
  await repo.close()
  for (const one of [dag.inner, dag.files[1]]) damageRecord(repo, one, part)
  await repo.open()
  expect(await repairFrom(repo, dag.blocks)).toMatchObject({ blocks: 2, damage: [] })
})

it('gets many lost files in one CAR, in a process that does not own the repo', async () => {
  const owner = await onDisk({ shared: true, blocks: 'pack' })
  const [repo, dag] = [await onDisk({ shared: true, path: owner.path }), await pinned(owner, site(5, 100))]
  await lose(repo, ...dag.files)
  const source = await faultyGateway(dag.blocks)
  expect(await repairRepo(repo, { from: [source.url] })).toMatchObject({ blocks: 500, damage: [] })
  expect(source.asked).toHaveLength(1)
})
