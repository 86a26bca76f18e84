import { rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { PackDatastore } from '@stowage/datastore-pack'
import { expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { filesIn, tempFolder } from '../testing/folders.js'
import { thinned } from '../testing/sweeps.js'
import { KEYS } from './pack/contents.js'
import { soakPack } from './pack/soak.js'
import { soak } from './soak.js'

it.each(thinned(['1', '2'], 2))('a repo comes through six kills whole, with seed %s', async (seed) => {
  expect(await all(soak({ folder: tempFolder(), rounds: 6, seed }))).toHaveLength(6)
})

it.each(
  thinned(
    [
      ['lost', rmSync, /block \d+ is false, not true/],
      ['emptied', truncateSync, /is damaged: it is empty/],
      ['cut short', (path) => truncateSync(path, 1), /block \d+ is torn/],
    ],
    3,
  ),
)('notices blocks that were %s', async (_, harm, message) => {
  const afterKill = (path) => {
    for (const file of filesIn(join(path, '..'))) if (file.endsWith('.data')) harm(join(path, '..', file))
  }
  // It ends at the first round in which a block was acknowledged, however slow the machine is.
  await expect(all(soak({ folder: tempFolder(), rounds: 200, seed: '3', afterKill }))).rejects.toThrow(
    message,
  )
})

it.each(thinned(['1', '2'], 2))(
  'a packed store comes through six kills whole, with seed %s',
  async (seed) => {
    expect(await all(soakPack({ folder: tempFolder(), rounds: 6, seed }))).toHaveLength(6)
  },
)

it.each(
  thinned(
    [
      ['lost', (store) => all(store.deleteMany(KEYS)), /key \d+ is false, not \d+/],
      ['changed', (store) => store.put(KEYS[1], Buffer.from('1 of')), /key 1 is torn/],
    ],
    2,
  ),
)('notices values of a packed store that were %s', async (_, harm, message) => {
  async function afterKill(path) {
    await using store = new PackDatastore(path)
    await store.open()
    await harm(store)
  }
  await expect(all(soakPack({ folder: tempFolder(), rounds: 200, seed: '3', afterKill }))).rejects.toThrow(
    message,
  )
})
