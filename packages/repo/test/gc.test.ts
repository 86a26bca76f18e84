import { rmSync, truncateSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { keyOf } from '@stowage/dag/internal'
import { encode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import { describe, expect, it } from 'vitest'
import {
  collected,
  folder,
  hashesOf,
  leaves,
  pinned,
  pinsOf,
  putAll,
  stored,
  tree,
} from '../../../testing/dags.js'
import { all, block, errorOf, key, keysOf, systemError } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { fileOf, mountSpec, opened, watched } from './repos.js'

/** Holds up the first call of a kind that a store gets. `reached` resolves when it has come. */
function holdUp(store, kind) {
  const gate = {}
  const opening = new Promise((resolve) => Object.assign(gate, { open: resolve }))
  gate.reached = new Promise((resolve) => {
    store.before = (call) => {
      if (call !== kind) return
      store.before = () => {}
      resolve()
      return opening
    }
  })
  return gate
}

describe('gc keeps', () => {
  it("recursive and direct pins, the MFS root and Helia's pins, and removes the rest", async () => {
    const repo = await opened()
    const [deep, direct, mfs, helia, shallow] = ['deep', 'direct', 'mfs', 'helia', 'shallow'].map((name) =>
      tree(name),
    )
    const [pinning, loose] = leaves(2)
    await putAll(repo, [pinning, loose, ...[mfs, helia, shallow].flatMap(({ blocks }) => blocks)])
    await pinned(repo, deep)
    await pinned(repo, direct, { recursive: false })
    await repo.datastore.put(key('/local/filesroot'), mfs.cid.bytes)
    await repo.datastore.put(key(`/pin/${helia.cid.toString(base36)}`), encode({ depth: Infinity }))
    await repo.datastore.put(key(`/pin/${shallow.cid.toString(base36)}`), encode({ depth: 1 }))
    await repo.datastore.put(key(`/pinned-block/${base36.encode(pinning.cid.multihash.bytes)}`), encode({}))

    const garbage = hashesOf([loose, ...direct.blocks.slice(1), ...shallow.files])
    const before = await stored(repo)
    expect(await collected(repo, { dryRun: true })).toEqual(garbage)
    expect(await stored(repo)).toEqual(before)
    expect(await collected(repo)).toEqual(garbage)
    expect(await stored(repo)).toEqual(before.filter((hash) => !garbage.includes(hash)))
    expect((await repo.stat()).numObjects).toBe(before.length - garbage.length)
    await expect(repo.blocks.delete(pinning.cid)).rejects.toThrow(/Helia has pinned it/)
  })

  it.each([0, 1])('the links of bytes that are also met as a raw block (order %i)', async (order) => {
    const { repo } = await watched()
    const dag = tree('a')
    const both = [dag.root, block(dag.root.bytes)]
    const root = folder(both[order], both[1 - order])
    await pinned(repo, { cid: root.cid, blocks: [root, ...dag.blocks] })
    expect(await collected(repo)).toEqual([])
  })

  it("what MFS has, though it lacks some, and takes a block in Kubo's filestore as present", async () => {
    const { repo } = await watched()
    const [mfs, dag] = [tree('mfs'), tree('nocopy')]
    const root = folder(mfs, tree('never fetched'))
    await putAll(repo, [root, ...mfs.blocks])
    await repo.datastore.put(key('/local/filesroot'), root.cid.bytes)
    await repo.datastore.put(key(`/filestore${keyOf(dag.blocks.pop().cid)}`), Uint8Array.of(1))
    await pinned(repo, dag)
    expect(await collected(repo)).toEqual([])
  })

  it('held blocks until their hold is released', async () => {
    const { repo } = await watched()
    const [old, ...fresh] = leaves(3)
    await putAll(repo, [old])
    const hold = repo.hold()
    await hold.add(old.cid)
    await putAll(repo, fresh, { hold })
    expect(await collected(repo)).toEqual([])
    hold[Symbol.dispose]()
    expect(await collected(repo)).toHaveLength(3)
    await expect(putAll(repo, fresh, { hold })).rejects.toThrow(/has been released/)
    await expect(putAll(repo, fresh, { hold: (await watched()).repo.hold() })).rejects.toThrow(
      /this repo's hold/,
    )
  })
})

describe('deleteGarbage', () => {
  const MFS_ROOT = key('/local/filesroot')

  it("keeps a block that moves from Helia's pins to MFS while MFS is read", async () => {
    const { repo, store } = await watched()
    const [mfs, moving] = [tree('mfs'), block('moving')]
    const note = key(`/pinned-block/${base36.encode(moving.cid.multihash.bytes)}`)
    await putAll(repo, [...mfs.blocks, moving, block('loose')])
    await repo.datastore.put(MFS_ROOT, mfs.cid.bytes)
    await repo.datastore.put(note, encode({}))
    store.before = async (call) => {
      if (call !== 'get') return
      await repo.datastore.put(MFS_ROOT, moving.cid.bytes)
      await repo.datastore.delete(note)
    }
    expect(await repo.blocks.deleteGarbage([moving.cid, block('loose').cid])).toEqual([block('loose').cid])
  })

  it('reads MFS again only once a block that it lacked has come', async () => {
    const { repo, store } = await watched()
    const [mfs, late] = [tree('mfs'), tree('late')]
    const root = folder(mfs, late)
    await putAll(repo, [root, ...mfs.blocks])
    await repo.datastore.put(MFS_ROOT, root.cid.bytes)
    await repo.blocks.deleteGarbage([mfs.files[0].cid])
    await putAll(repo, [block('loose')])
    store.calls.get = 0
    await repo.blocks.deleteGarbage([block('loose').cid])
    expect(store.calls.get).toBe(1)
    await putAll(repo, late.blocks)
    expect(await repo.blocks.deleteGarbage([late.files[0].cid])).toEqual([])
    await expect(repo.blocks.delete(late.files[0].cid, { keepMfs: true })).rejects.toThrow('it is in MFS')
  })
})

describe('a recursive hold', () => {
  it('keeps a DAG as far as it is there, and the blocks that it lacks once they come', async () => {
    const { repo } = await watched()
    const dag = tree('a')
    await putAll(repo, [...dag.blocks.slice(0, -1), block('loose')])
    const hold = repo.hold()
    await hold.add(dag.cid, { recursive: true })
    await putAll(repo, dag.blocks.slice(-1))
    expect(await collected(repo)).toEqual(hashesOf([block('loose')]))
    hold.release()
    expect(await collected(repo)).toEqual(hashesOf(dag.blocks))
  })

  it('rejects where damage hides links, and for an option that it does not know', async () => {
    const repo = await opened()
    const dag = tree('a')
    await putAll(repo, dag.blocks)
    writeFileSync(fileOf(repo, dag.inner.cid), folder().bytes)
    const hold = repo.hold()
    await expect(hold.add(dag.cid, { recursive: true })).rejects.toMatchObject({
      problem: 'damaged',
      cid: dag.inner.cid,
    })
    await expect(hold.add(dag.cid, { recursve: true })).rejects.toThrow('no "recursve"')
  })
})

describe('gc stops before any deletion, and names the pin and the block, at one that is', () => {
  const notCbor = block('\xff')
  it.each([
    ['missing', (dag) => dag.inner, (path) => rmSync(path)],
    ['missing', (dag) => dag.files[0], (path) => rmSync(path)],
    ['damaged', (dag) => dag.files[0], (path) => truncateSync(path)],
    // Both still decode, as nodes with no links.
    ['damaged', (dag) => dag.inner, (path) => truncateSync(path)],
    ['damaged', (dag) => dag.inner, (path) => writeFileSync(path, folder().bytes)],
  ])('%s (case %#)', async (problem, pick, harm) => {
    const repo = await opened()
    const dag = await pinned(repo, tree('a'))
    await putAll(repo, leaves(3))
    harm(fileOf(repo, pick(dag).cid))
    const before = await stored(repo)
    const error = await errorOf(collected(repo))
    expect(error).toMatchObject({ code: 'ERR_BROKEN_DAG', problem, root: dag.cid, cid: pick(dag).cid })
    expect(error.message).toContain(`the pin ${dag.cid}: its block ${pick(dag).cid} is ${problem}`)
    expect(await stored(repo)).toEqual(before)
    await putAll(repo, [pick(dag)])
    expect(await collected(repo)).toHaveLength(3)
  })

  it('undecodable, under the MFS root too', async () => {
    const { repo } = await watched()
    const cid = CID.createV1(0x71, notCbor.cid.multihash)
    await putAll(repo, [notCbor, block('loose')])
    await repo.datastore.put(key('/local/filesroot'), cid.bytes)
    await expect(collected(repo)).rejects.toMatchObject({ problem: 'undecodable', cid })
    expect(await stored(repo)).toHaveLength(2)
  })

  it('set aside under MFS, until it is put again or given up', async () => {
    const repo = await opened()
    const mfs = tree('mfs')
    await putAll(repo, mfs.blocks)
    await repo.datastore.put(key('/local/filesroot'), mfs.cid.bytes)
    const setAside = async () => {
      truncateSync(fileOf(repo, mfs.inner.cid), 20)
      const [{ cid }] = await all(repo.verify({ setAside: true }))
      await repo.close()
      await repo.open()
      const error = await errorOf(collected(repo))
      expect(error).toMatchObject({ code: 'ERR_BROKEN_DAG', problem: 'missing', cid: mfs.inner.cid })
      expect(error.message).toContain(`delete damaged/${cid}`)
      return join(repo.path, 'damaged', String(cid))
    }
    await setAside()
    expect(await all(repo.verify())).toMatchObject([{ cid: mfs.inner.cid, problem: 'missing', mfs: true }])
    const { cid } = await repo.pins.add(mfs.files[0].cid)
    await expect(repo.pins.rm(cid, { free: true })).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
    await putAll(repo, [mfs.inner])
    expect(await collected(repo)).toEqual([])

    rmSync(await setAside())
    expect(await collected(repo)).toEqual(hashesOf(mfs.files))
  })

  it('missing, and the MFS root itself', async () => {
    const { repo } = await watched()
    const mfs = tree('mfs')
    await putAll(repo, mfs.blocks.slice(1))
    await repo.datastore.put(key('/local/filesroot'), mfs.cid.bytes)
    await expect(collected(repo)).rejects.toMatchObject({ problem: 'missing', cid: mfs.cid })
  })

  it('unreadable', async () => {
    const { repo, store } = await watched()
    const { cid } = await pinned(repo, tree('a'))
    store.before = (call) => call === 'get' && Promise.reject(systemError('EIO'))
    await expect(collected(repo)).rejects.toMatchObject({ problem: 'unreadable', cid })
  })
})

describe('while gc runs', () => {
  it('an add and its pin end without waiting for a delete, and survive', async () => {
    const { repo, store } = await watched()
    await putAll(repo, leaves(600))
    const gate = holdUp(store, 'delete')
    const run = collected(repo)
    await gate.reached
    const dag = await pinned(repo, tree('new'))
    gate.open()
    expect(await run).toHaveLength(600)
    expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
  })

  it('loose blocks that are put again, pinned or held stay, even the one being deleted', async () => {
    const { repo, store } = await watched()
    const blocks = leaves(600)
    await putAll(repo, blocks)
    const gate = holdUp(store, 'delete')
    const run = collected(repo)
    await gate.reached
    const [first, put, pin, held] = [blocks[0], ...blocks.slice(-3)]
    const again = repo.blocks.put(first.cid, first.bytes)
    await putAll(repo, [put])
    await repo.pins.add(pin.cid)
    await repo.hold().add(held.cid)
    gate.open()
    await Promise.all([run, again])
    expect(await stored(repo)).toEqual(hashesOf([first, put, pin, held]))
  })

  it('a block that is being deleted is not pinned', async () => {
    const { repo, store } = await watched()
    await putAll(repo, [block('a')])
    const gate = holdUp(store, 'delete')
    const run = collected(repo)
    await gate.reached
    const refusal = errorOf(repo.pins.add(block('a').cid))
    await sleep(20)
    gate.open()
    expect(await refusal).toMatchObject({ problem: 'missing' })
    await run
  })

  it('a put that began before it stays', async () => {
    const { repo, store } = await watched()
    await putAll(repo, [block('a')])
    const gate = holdUp(store, 'write')
    const put = putAll(repo, [block('a')])
    await gate.reached
    const run = collected(repo)
    await sleep(20)
    gate.open()
    await put
    expect(await run).toEqual([])
  })

  it('a pin that it is still reading can be removed and freed', async () => {
    const { repo, store } = await watched()
    const [freed, deleted] = [await pinned(repo, tree('a')), await pinned(repo, tree('b'))]
    const gate = holdUp(store, 'get')
    const run = collected(repo)
    await gate.reached
    await repo.pins.rm(deleted.cid)
    const removals = [repo.pins.rm(freed.cid, { free: true }), repo.blocks.delete(deleted.inner.cid)]
    await sleep(20)
    gate.open()
    expect(await Promise.all([run, ...removals])).toEqual([[], { freed: 5 }, undefined])
  })

  it('a second run does not cut the first off from what a new MFS root shares with the old', async () => {
    const { repo, store } = await watched()
    const shared = tree('shared')
    const [old, fresh] = [folder(shared), folder(shared, shared)]
    await putAll(repo, [old, fresh, ...shared.blocks])
    await repo.datastore.put(key('/local/filesroot'), old.cid.bytes)
    const gate = holdUp(store, 'get')
    const first = collected(repo)
    await gate.reached
    await putAll(repo, [fresh])
    await repo.datastore.put(key('/local/filesroot'), fresh.cid.bytes)
    const second = collected(repo)
    await sleep(20)
    gate.open()
    await Promise.all([first, second])
    expect(await stored(repo)).toEqual(hashesOf([fresh, ...shared.blocks]))
  })

  it('a DAG that moves from a pin to MFS keeps the blocks that it shares with a pin that is freed', async () => {
    const { repo, store } = await watched()
    const [shared, mfs] = [await pinned(repo, tree('shared')), tree('mfs')]
    const outer = await pinned(repo, { ...folder(shared), blocks: [folder(shared), ...mfs.blocks] })
    await repo.datastore.put(key('/local/filesroot'), mfs.cid.bytes)
    store.before = async (call, [name]) => {
      if (call !== 'get' || !name.equals(keyOf(mfs.cid))) return
      await repo.datastore.put(key('/local/filesroot'), shared.cid.bytes)
      await repo.pins.rm(shared.cid)
    }
    expect(await repo.pins.rm(outer.cid, { free: true })).toEqual({ freed: 1 })
    expect(await pinsOf(repo)).toEqual([])
  })

  it('a pin can be moved to a new version of its DAG, 200 times over', async () => {
    const { repo, store } = await watched()
    const random = seededRandom(1)
    store.before = () => random() < 0.1 && sleep(1)
    const shared = tree('shared')
    await putAll(repo, shared.blocks)
    let current = await pinned(repo, { ...folder(shared), blocks: [folder(shared)] })
    for (let round = 0; round < 200; round++) {
      const next = folder(shared, block(`${round}`))
      await putAll(repo, [next, block(`${round}`)])
      await Promise.all([collected(repo), repo.pins.add(next.cid).then(() => repo.pins.rm(current.cid))])
      current = next
    }
    expect(await pinsOf(repo)).toEqual([`${current.cid} recursive`])
    expect(await all(repo.verify())).toEqual([])
  })
})

describe('a run', () => {
  it('reports progress, and removes all 100 loose blocks beside 5,000 pins with one look at each', async () => {
    const { repo, store } = await watched()
    const blocks = leaves(5100)
    await putAll(repo, blocks)
    await Promise.all(blocks.slice(100).map(({ cid }) => repo.pins.add(cid)))
    const progress = []
    store.calls = { get: 0, size: 0 }
    expect(await collected(repo, { onProgress: (step) => progress.push(step) })).toEqual(
      hashesOf(blocks.slice(0, 100)),
    )
    expect(store.calls).toMatchObject({ get: 0, size: 5000 })
    expect(progress.filter(({ phase }) => phase === 'mark').length).toBeGreaterThan(10)
    expect(progress.at(-1)).toEqual({ phase: 'sweep', marked: 5000, examined: 5100, removed: 100 })
  })

  it.each(['mark', 'sweep'])('can be aborted in its %s', async (when) => {
    const { repo } = await watched()
    await pinned(repo, tree('a'))
    await putAll(repo, leaves(1000))
    const stop = new AbortController()
    const onProgress = ({ phase, removed }) =>
      phase === when && (when === 'mark' || removed > 0) && stop.abort()
    await expect(collected(repo, { signal: stop.signal, onProgress })).rejects.toMatchObject({
      code: 'ERR_ABORTED',
    })
    // Two groups of 250 are under way at once.
    expect(await stored(repo)).toHaveLength(when === 'mark' ? 1005 : 505)
  })

  it('that is abandoned holds up nothing, and cannot go on in a later opening', async () => {
    const { repo } = await watched()
    const blocks = leaves(600)
    await putAll(repo, blocks)
    const run = repo.gc({ targetSize: 0 })[Symbol.asyncIterator]()
    await run.next()
    await expect.poll(() => stored(repo)).toHaveLength(100)
    await repo.pins.rm((await pinned(repo, tree('a'))).cid, { free: true })
    expect(await collected(repo)).toHaveLength(100)
    await repo.close()
    await repo.open()
    await putAll(repo, blocks)
    await expect(all({ [Symbol.asyncIterator]: () => run })).rejects.toMatchObject({ code: 'ERR_NOT_OPEN' })
    expect(await stored(repo)).toHaveLength(600)
  })

  it('with a target size that only pinned blocks exceed removes nothing', async () => {
    const { repo } = await watched()
    await pinned(repo, tree('a'))
    expect(await collected(repo, { targetSize: 0 })).toEqual([])
  })

  it('with a target size removes the oldest unpinned blocks, and no more', async () => {
    const repo = await opened()
    const blocks = Array.from({ length: 10 }, (_, n) => block(new Uint8Array(100_000).fill(n)))
    await putAll(repo, blocks)
    for (const [at, { cid }] of blocks.entries()) utimesSync(fileOf(repo, cid), at + 1, at + 1)
    await repo.pins.add(blocks[0].cid)
    await putAll(repo, [blocks[1]])
    const targetSize = (await repo.stat()).repoSize - 250_000
    const expected = blocks.slice(2, 5).map(({ cid }) => ({ cid }))
    expect(await all(repo.gc({ targetSize, dryRun: true }))).toEqual(expected)
    expect(await all(repo.gc({ targetSize }))).toEqual(expected)
    expect((await repo.stat()).repoSize).toBeLessThanOrEqual(targetSize)
    expect(await all(repo.gc({ targetSize }))).toEqual([])
  })

  it('gives back the space of blocks in LevelDB', async () => {
    const repo = await opened({ Datastore: { Spec: mountSpec({ type: 'levelds', path: 'blocks' }) } })
    const random = seededRandom(2)
    await putAll(
      repo,
      Array.from({ length: 20 }, () => block(Uint8Array.from({ length: 2000 }, () => random() * 256))),
    )
    expect(await collected(repo)).toHaveLength(20)
    expect((await repo.stat()).repoSize).toBeLessThan(20_000)
  })

  it('drops what was kept about pins that Kubo has removed', async () => {
    const { repo } = await watched()
    await pinned(repo, tree('a'))
    await all(repo.datastore.deleteMany(await all(repo.datastore.queryKeys({ prefix: '/pins/' }))))
    await collected(repo)
    expect(await keysOf(repo.datastore)).toEqual(['/stowage/generation'])
  })

  it.each([{ dryrun: true }, { dryRun: 1 }, { targetSize: -1 }, { targetSize: '1GB' }])(
    'refuses %j',
    async (options) => {
      const { repo } = await watched()
      await putAll(repo, leaves(1))
      await expect(collected(repo, options)).rejects.toMatchObject({ code: 'ERR_INVALID_PARAMETERS' })
      expect(await stored(repo)).toHaveLength(1)
    },
  )
})
