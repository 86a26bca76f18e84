import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { filesIn, tempFolder } from '../../../testing/folders.js'
import { replaceDisk, runOnDisk } from '../../../testing/seam.js'
import { fingerprint, restore, SimulatedDisk } from '../../../testing/simulated-disk.js'
import { thinned } from '../../../testing/sweeps.js'
import { Repo } from '../src/index.js'

/**
 * Makes a repo and changes its config twice, with a crash of each kind after every step. LevelDB's own writes
 * do not pass through the seam, so each crash loses its files. The search ends early once it finds the fault `sought`.
 */
async function faultsOfCrashes(skips = () => false, sought = undefined) {
  const disk = new SimulatedDisk(tempFolder(), runOnDisk)
  const crashes = new Map()
  // The steps that the config may show, where `null` is no repo.
  let possible = [null, 0]
  const crash = () => {
    for (const image of Object.values(disk.fates).map((fate) => disk.image(fate))) {
      // The name of the lock's holder serves only error messages, and its states would multiply the crashes.
      const id = fingerprint(image.filter(([path]) => !path.endsWith('.holder')))
      if (!crashes.has(id)) crashes.set(id, { image, expectations: new Set() })
      crashes.get(id).expectations.add(possible)
    }
  }
  const acknowledge = (step) => {
    possible = [step]
    crash()
    possible = [step, step + 1]
  }
  Object.assign(disk, { onStep: crash, skips })

  const restoreDisk = replaceDisk((calls) => disk.run(calls))
  try {
    const repo = new Repo(join(disk.root, 'repo'), { sync: false })
    await repo.init({ Step: 0 })
    acknowledge(0)
    await repo.config.set('Step', 1)
    acknowledge(1)
    await repo.open()
    await repo.config.replace({ ...(await repo.config.getAll()), Step: 2 })
    acknowledge(2)
    await repo.close()
  } finally {
    restoreDisk()
  }

  const faults = new Set()
  for (const { image, expectations } of crashes.values()) {
    if (faults.has(sought)) break
    const repo = new Repo(join(restore(image, tempFolder()), 'repo'))
    try {
      const existed = await repo.exists()
      if (!existed) await repo.init()
      await repo.open()
      const step = existed ? await repo.config.get('Step') : null
      if ([...expectations].some((steps) => !steps.includes(step))) faults.add('a write is lost')
      if (filesIn(repo.path).some((path) => /temp\//.test(path))) faults.add('a leftover stays')
      if ((await repo.stat()).numObjects !== 0) faults.add('the count is wrong')
    } catch (error) {
      faults.add(error.code)
    }
    await repo.close()
  }
  return [...faults]
}

it('after a crash at any step of init or a config write, there is a whole repo or room to make one', async () => {
  expect(await faultsOfCrashes()).toEqual([])
})

describe('the simulation fails once a needed flush is removed', () => {
  it.each(
    thinned(
      [
        [
          'of the config',
          ({ bytes }) => bytes && Buffer.from(bytes).includes('Identity'),
          'ERR_INVALID_CONFIG',
        ],
        [
          'of the shard marker',
          ({ bytes }) => bytes && Buffer.from(bytes).indexOf('/repo/') === 0,
          'ERR_OPEN_FAILED',
        ],
        ["of the repo's folder", ({ path }) => path.endsWith('/repo'), 'a write is lost'],
        ['of its parent', ({ path }) => !path.includes('/repo'), 'a write is lost'],
      ],
      4,
    ),
  )('%s', async (_, skips, fault) => {
    expect(await faultsOfCrashes(skips, fault)).toContain(fault)
  })
})
