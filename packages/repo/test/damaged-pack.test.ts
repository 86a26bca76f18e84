import { readdirSync, readFileSync, rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { PackDatastore } from '@stowage/datastore-pack'
import { describe, expect, it } from 'vitest'
import { collected, folder, hashesOf, leaves, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, errorOf, text } from '../../../testing/data.js'
import { damageRecord, RECORD_PARTS, segmentsOf } from '../../../testing/pack-damage.js'
import { SpyDisk } from '../../../testing/spy-disk.js'
import { mountSpec, opened, repoAt } from './repos.js'

const DAMAGED = { name: 'DamagedBlockError', code: 'ERR_DAMAGED_BLOCK' }
const packed = (options) => opened({}, { blocks: 'pack', ...options })

describe.each(Object.keys(RECORD_PARTS))('a record with damage to its %s', (part) => {
  async function withDamage(pick = (dag) => dag.files[1]) {
    const repo = await packed()
    const dag = await pinned(repo, tree('a'))
    damageRecord(repo, pick(dag), part)
    return { repo, dag, hurt: pick(dag) }
  }

  it('is never served, and is whole once it is put again', async () => {
    const { repo, dag, hurt } = await withDamage()
    await expect(repo.blocks.get(hurt.cid)).rejects.toMatchObject(DAMAGED)
    await expect(repo.blocks.get(hurt.cid)).rejects.toThrow(`Block ${hurt.cid} in repo`)
    const ofMany = await errorOf(all(repo.blocks.getMany(dag.files.map(({ cid }) => cid))))
    expect(ofMany).toMatchObject(DAMAGED)
    expect(ofMany.message).not.toContain(String(dag.files[0].cid))
    expect(await repo.blocks.has(hurt.cid)).toBe(part === 'bytes')

    await repo.blocks.put(hurt.cid, hurt.bytes)
    await repo.close().then(() => repo.open())
    expect(await repo.blocks.get(hurt.cid)).toEqual(hurt.bytes)
    expect([await all(repo.verify()), await stored(repo)]).toEqual([[], hashesOf(dag.blocks)])
  })

  it('is named by verify with its pins, and set aside', async () => {
    const { repo, dag, hurt } = await withDamage()
    const sound = await pinned(repo, tree('b'))
    const cause = expect.objectContaining({ cause: expect.objectContaining({ code: 'PACK_CORRUPTION' }) })
    const found = { cid: hurt.cid, problem: 'damaged', pins: [dag.cid], setAside: false, cause }
    const reader = repoAt(repo.path, { readOnly: true })
    await reader.open()
    expect(await all(reader.verify())).toEqual([found])
    expect(await all(repo.verify({ setAside: true }))).toEqual([{ ...found, setAside: true }])
    const aside = readFileSync(join(repo.path, 'damaged', String(hurt.cid)))
    expect(text(aside)).toBe(part === 'bytes' ? '` 1' : 'a 1')
    expect(await all(repo.verify())).toEqual([{ ...found, cause: undefined, problem: 'missing' }])

    await repo.pins.rm(dag.cid)
    await collected(repo)
    expect([await all(repo.verify()), await stored(repo)]).toEqual([[], hashesOf(sound.blocks)])
  })

  it('stops GC and a new pin if it may have links', async () => {
    const { repo, dag, hurt } = await withDamage(({ inner }) => inner)
    const broken = { code: 'ERR_BROKEN_DAG', problem: 'damaged', cid: hurt.cid }
    await expect(collected(repo)).rejects.toMatchObject(broken)
    await repo.pins.rm(dag.cid)
    await expect(repo.pins.add(dag.cid)).rejects.toMatchObject(broken)
  })

  it.each([{}, { targetSize: 0 }])('is collected with %j once nothing keeps it', async (options) => {
    const { repo, dag } = await withDamage()
    await repo.pins.rm(dag.cid)
    expect(await collected(repo, options)).toEqual(hashesOf(dag.blocks))
    expect([await all(repo.verify()), await stored(repo)]).toEqual([[], []])
  })

  it('does not stop other pins when it is one that was removed by force and put back', async () => {
    const repo = await packed()
    const [hurt] = (await pinned(repo, tree('a'))).files
    await repo.blocks.delete(hurt.cid, { force: true })
    await putAll(repo, [hurt])
    damageRecord(repo, hurt, part)
    const other = tree('b')
    await pinned(repo, other)
    expect(await repo.pins.isPinned(other.cid)).toBe(true)
  })
})

it('names every block of a segment that is gone, and needs no salvage to take them again', async () => {
  const repo = await packed()
  const dag = await pinned(repo, tree('a'))
  await repo.close()
  for (const file of segmentsOf(repo)) rmSync(file)
  expect(await repo.salvage()).toEqual({ backups: [] })
  await repo.open()
  const found = await all(repo.verify({ setAside: true }))
  expect(hashesOf(found)).toEqual(hashesOf(dag.blocks))
  expect(found).toMatchObject(dag.blocks.map(() => ({ problem: 'damaged', pins: [dag.cid], setAside: true })))
  await putAll(repo, dag.blocks)
  expect([await collected(repo), await all(repo.verify())]).toEqual([[], []])
})

it('takes a record that the disk fails to read for unreadable, and leaves it', async () => {
  const disk = new SpyDisk()
  const repo = await opened({}, { storageBackends: { blocks: (path) => new PackDatastore(path, { disk }) } })
  const abc = block('abc')
  await putAll(repo, [abc])
  const mend = disk.fail('EIO', ({ op }) => op === 'readRanges')
  const failure = { code: 'ERR_GET_FAILED', cause: { code: 'EIO' } }
  expect(await all(repo.verify({ setAside: true }))).toMatchObject([
    { cid: abc.cid, problem: 'unreadable', setAside: false, cause: failure },
  ])
  for (const read of ['get', 'has']) await expect(repo.blocks[read](abc.cid)).rejects.toMatchObject(failure)
  mend()
  expect(await repo.blocks.get(abc.cid)).toEqual(abc.bytes)
})

describe('a salvage', () => {
  it('changes nothing in a sound repo', async () => {
    const repo = await packed()
    await pinned(repo, tree('a'))
    await repo.close()
    const files = readdirSync(join(repo.path, 'blocks'))
    expect(await repo.salvage()).toEqual({ backups: [] })
    expect(readdirSync(join(repo.path, 'blocks'))).toEqual(files)
  })

  it('brings back a store without its journal, and leaves the pins trusted', async () => {
    const repo = await packed()
    const dag = await pinned(repo, tree('a'))
    await putAll(repo, [block('loose')])
    await repo.close()
    rmSync(join(repo.path, 'blocks/journal'))
    await expect(repo.open()).rejects.toThrow(
      /^Cannot open the packed store at .*journal is missing.*deleted\. Restore the store from a backup, or call the repo's salvage\(\)/,
    )
    expect(await repo.salvage()).toEqual({ backups: [expect.stringMatching(/blocks\/salvage-\d+$/)] })
    await repo.open()
    expect([await repo.pins.doubt(), await all(repo.verify())]).toEqual([undefined, []])
    expect(await collected(repo)).toEqual(hashesOf([block('loose')]))
    expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
  })

  it.each([
    ['the repo', (repo) => repo.salvage()],
    ['the store', ({ path }) => PackDatastore.salvage(join(path, 'blocks'))],
  ])('by %s keeps a new pin from passing over a block that is lost', async (_, salvage) => {
    const repo = await packed()
    const [old, added] = [tree('old'), leaves(3, 'added')]
    const [lost, next] = [old.files.at(-1), folder(old, ...added)]
    await putAll(repo, [next, ...added, ...old.blocks])
    await repo.pins.add(old.cid)
    await repo.close()
    const [segment] = segmentsOf(repo)
    truncateSync(segment, readFileSync(segment).length - 1)
    rmSync(join(repo.path, 'blocks/journal'))
    await salvage(repo)

    for (const _ of ['the opening that finds the salvage', 'a later one']) {
      await repo.open()
      await expect(repo.pins.update(old.cid, next.cid)).rejects.toMatchObject({
        problem: 'missing',
        cid: lost.cid,
      })
      await repo.close()
    }
    await repo.open()
    await putAll(repo, [lost])
    await repo.pins.update(old.cid, next.cid)
    expect(await collected(repo)).toEqual([])
    await repo.close().then(() => repo.open())
    expect(readdirSync(repo.path)).not.toContain('datastore_gaps')
  })

  it('puts the pins in doubt if they are in the packed store', async () => {
    const Spec = mountSpec(undefined, { type: 'pack', path: 'datastore' })
    const repo = await opened({ Datastore: { Spec } })
    await pinned(repo, tree('a'))
    await repo.close()
    rmSync(join(repo.path, 'datastore/journal'))
    await repo.salvage()
    await repo.open()
    await expect(collected(repo)).rejects.toMatchObject({ code: 'ERR_UNKNOWN_ROOTS', reason: 'salvaged' })
  })
})
