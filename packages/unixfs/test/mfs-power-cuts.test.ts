import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { describe, expect, it } from 'vitest'
import { all } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { replaceDisk, runOnDisk } from '../../../testing/seam.js'
import { fingerprint, restore, SimulatedDisk } from '../../../testing/simulated-disk.js'
import { thinned } from '../../../testing/sweeps.js'
import { mfs } from '../src/index.js'
import { contentsOf, KINDS } from './trees.js'

/** Stands in for LevelDB, whose writes the simulated disk does not see. A crash keeps its log up to the last flush at least. */
class LoggedDatastore extends MemoryDatastore {
  log = []
  flushed = 0
  onStep = () => {}

  _put(key, value) {
    return this._write([{ key, value }])
  }

  _delete(key) {
    return this._write([{ key, value: null }])
  }

  async _write(writes) {
    await super._write(writes)
    this.log.push(writes)
    this.onStep()
  }

  async _writeIf(conditions, writes) {
    if (!(await super._writeIf(conditions, []))) return false
    await this._write(writes)
    return true
  }

  _sync() {
    this.flushed = this.log.length
  }
}

/** Each call, and the tree that it leaves. */
const STEPS = [
  [(tree) => tree.write('/a/f', 'one', { parents: true }), { '/a': null, '/a/f': 'one' }],
  [
    (tree) => tree.write('/a/f', [' and two'], { offset: 3, chunker: 'size-3' }),
    { '/a': null, '/a/f': 'one and two' },
  ],
  [(tree) => tree.mv('/a/f', '/g'), { '/a': null, '/g': 'one and two' }],
  [
    (tree) => Promise.all([tree.cp('/g', '/h'), tree.rm('/a', { recursive: true })]),
    { '/g': 'one and two', '/h': 'one and two' },
  ],
]

/** Makes the calls in a repo that flushes only when told to, with a crash of each kind after every step. */
async function faultsOfCrashes(kind, { count = STEPS.length, every = 1, sabotage = () => {} } = {}) {
  const [folder, datastore] = [tempFolder(), new LoggedDatastore()]
  const repo = new Repo(join(folder, 'repo'), { sync: false, storageBackends: { datastore } })
  await repo.init()
  const disk = new SimulatedDisk(folder, runOnDisk)
  const crashes = new Map()
  let possible = [{}]
  const crash = () => {
    for (const image of Object.values(disk.fates).map((fate) => disk.image(fate))) {
      for (const kept of [datastore.flushed, datastore.log.length]) {
        const id = `${kept} ${fingerprint(image.filter(([path]) => path.includes('/blocks/')))}`
        if (!crashes.has(id)) crashes.set(id, { image, kept, expectations: new Set() })
        crashes.get(id).expectations.add(possible)
      }
    }
  }

  const restoreDisk = replaceDisk((calls) => disk.run(calls))
  try {
    await repo.open()
    sabotage(repo)
    disk.onStep = datastore.onStep = crash
    for (const [call, contents] of STEPS.slice(0, count)) {
      possible = [possible[0], contents]
      await call(mfs(repo, kind))
      possible = [contents]
      crash()
    }
    await all(repo.gc())
    disk.onStep = datastore.onStep = () => {}
    await repo.close()
  } finally {
    restoreDisk()
  }

  const faults = new Set()
  for (const { image, kept, expectations } of thinned([...crashes.values()].reverse(), every)) {
    const survivor = new LoggedDatastore()
    await survivor._write(datastore.log.slice(0, kept).flat())
    const path = join(restore(image, tempFolder()), 'repo')
    const reopened = new Repo(path, { readOnly: true, storageBackends: { datastore: survivor } })
    await reopened.open()
    const found = await contentsOf(mfs(reopened, kind)).catch((error) => void faults.add(error.code))
    const isAmong = (trees) => trees.some((tree) => JSON.stringify(tree) === JSON.stringify(found))
    if (found !== undefined && ![...expectations].every(isAmong)) faults.add('a change is lost, or half made')
    await reopened.close()
  }
  return [...faults]
}

it.each(KINDS)('after a crash at any step, %s is as before a call or after it', async (_, kind) => {
  expect(await faultsOfCrashes(kind, { every: 25 })).toEqual([])
})

describe('the simulation fails once a needed flush is removed', () => {
  it.each(
    thinned(
      [
        ['datastore', 'a change is lost, or half made'],
        ['blocks', 'ERR_BROKEN_DAG'],
      ],
      2,
    ),
  )('of the %s', async (store, fault) => {
    const sabotage = (repo) => Object.assign(repo[store], { sync: async () => {} })
    expect(await faultsOfCrashes({}, { count: 1, sabotage })).toContain(fault)
  })
})
