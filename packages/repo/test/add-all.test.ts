import { MemoryDatastore } from '@stowage/datastore-core'
import { LimitExceededError } from '@stowage/interface-datastore'
import { expect, it } from 'vitest'
import { collected, folder, leaves, pinned, pinsOf, putAll, tree } from '../../../testing/dags.js'
import { all, block, keysOf, systemError } from '../../../testing/data.js'
import { WatchedStore, watched } from './repos.js'

const cidsOf = (items) => items.map(({ cid }) => cid)
const recursive = (items) => items.map(({ cid }) => `${cid} recursive`).sort()

it('pins every CID, in order, and a repeated one once', async () => {
  const { repo } = await watched()
  const [a, b] = [tree('a'), tree('b')]
  await putAll(repo, [...a.blocks, ...b.blocks])
  const pins = await repo.pins.addAll(cidsOf([b, a, b]), { name: 'both' })
  expect(pins).toEqual([b, a, b].map(({ cid }) => ({ cid, type: 'recursive', name: 'both' })))
  expect(await pinsOf(repo)).toEqual(recursive([a, b]))
  expect(await repo.pins.addAll([])).toEqual([])
  await expect(repo.pins.addAll(a.cid)).rejects.toThrow('takes a list of CIDs')
})

it('changes no pin if the last of many DAGs is broken, and holds nothing afterwards', async () => {
  const { repo } = await watched()
  const [old, files] = [await pinned(repo, tree('old'), { recursive: false, name: 'old' }), leaves(1000)]
  await putAll(repo, files)
  const missing = block('missing')
  await expect(repo.pins.addAll(cidsOf([old, ...files, missing]), { name: 'new' })).rejects.toMatchObject({
    code: 'ERR_BROKEN_DAG',
    root: missing.cid,
  })
  expect(await all(repo.pins.ls())).toEqual([{ cid: old.cid, type: 'direct', name: 'old' }])
  expect(await collected(repo)).toHaveLength(1004)
})

it('gives each pin all of its blocks when the DAGs take several walks', async () => {
  const { repo } = await watched()
  const shared = tree('shared', 2000)
  const roots = leaves(30).map((own) => ({ ...folder(shared, own), own }))
  await putAll(repo, [...shared.blocks, ...roots, ...roots.map(({ own }) => own)])
  await repo.pins.addAll(cidsOf(roots))
  expect(await pinsOf(repo, { cid: shared.files[7].cid })).toHaveLength(30)
  expect(await repo.pins.rm(roots[0].cid, { free: true })).toEqual({ freed: 2 })
})

it('leaves all pins or none, wherever a store without atomic batches stops', async () => {
  const dags = ['a', 'b', 'c'].map((label) => tree(label))
  const outcomes = new Set()
  for (let writes = 0, isDone = false; !isDone; writes++) {
    const datastore = new WatchedStore()
    const { repo } = await watched({}, { datastore })
    await putAll(
      repo,
      dags.flatMap(({ blocks }) => blocks),
    )
    let left = writes
    datastore.before = (call) => {
      if ((call === 'write' || call === 'delete') && left-- <= 0) throw systemError('EIO')
    }
    isDone = await repo.pins.addAll(cidsOf(dags)).then(Boolean, () => false)
    // With no write after the failure, closing leaves what a kill would.
    if (writes % 2 === 0) await repo.close()
    datastore.before = () => {}
    await repo.open()
    const [removed, pins] = [await collected(repo), await pinsOf(repo)]
    expect([removed.length, pins]).toEqual(pins.length === 0 ? [15, []] : [0, recursive(dags)])
    await pinned(repo, tree('next'))
    expect(await pinsOf(repo)).toEqual([...pins, ...recursive([tree('next')])].sort())
    expect(await keysOf(datastore, { prefix: '/stowage/unindexed' })).toEqual([])
    outcomes.add(`${isDone} ${pins.length}`)
  }
  expect([...outcomes]).toEqual(['false 0', 'false 3', 'true 3'])
})

it('pins more CIDs than fit one batch of an atomic store', async () => {
  class Limited extends MemoryDatastore {
    _write(writes, options) {
      if (writes.length > 250) throw new LimitExceededError('The batch is too large.')
      return super._write(writes, options)
    }
  }
  const { repo } = await watched({}, { datastore: new Limited() })
  const files = leaves(600)
  await putAll(repo, files)
  await repo.pins.addAll(cidsOf(files))
  expect(await pinsOf(repo)).toEqual(recursive(files))
})
