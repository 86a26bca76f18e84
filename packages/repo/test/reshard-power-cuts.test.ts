import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { describe, expect, it } from 'vitest'
import { pinned, tree } from '../../../testing/dags.js'
import { tempFolder } from '../../../testing/folders.js'
import { contentsOf } from '../../../testing/moves.js'
import { replaceDisk, runOnDisk } from '../../../testing/seam.js'
import { fingerprint, restore, SimulatedDisk } from '../../../testing/simulated-disk.js'
import { Repo } from '../src/index.js'
import { flatfs, mountSpec, read } from './repos.js'

const shard = '/repo/flatfs/shard/v1/prefix/3'
const repoIn = (folder) => new Repo(join(folder, 'repo'))

/**
 * Reshards a repo, and gives what a power cut of each kind would leave after each step. `skips` is given each flush and
 * the call before it. The blocks lie in a subfolder, so that a flush of the repo's folder cannot cover for one of theirs.
 */
async function crashesOfReshard(skips = () => false) {
  const root = tempFolder()
  const repo = repoIn(root)
  await repo.init({ Datastore: { Spec: mountSpec(flatfs({ path: 'bulk/blocks' })) } })
  await repo.open()
  await pinned(repo, tree('kept'))
  await repo.close()
  const contents = await contentsOf(repo)

  const disk = new SimulatedDisk(root, runOnDisk)
  const images = new Map()
  const recent = []
  disk.skips = (call) => skips(call, recent.at(-2))
  disk.onStep = () => {
    for (const image of Object.values(disk.fates).map((fate) => disk.image(fate)))
      images.set(fingerprint(image.filter(([path]) => !IGNORED.test(path))), image)
  }
  const restoreDisk = replaceDisk((calls) => {
    recent.push(calls[0])
    return disk.run(calls)
  })
  await repo.convert({ shard }).finally(restoreDisk)
  return { contents, images: [...images.values()] }
}

/** Crashes that differ only in these files count as one, which keeps the test quick. */
const IGNORED = /repo\.lock|diskUsage|_README|temp$|temp\//

/** Whether the repo is whole or asks for `convert`, and is whole under the new shard after one. */
async function survives(image, contents) {
  const repo = repoIn(restore(image, tempFolder()))
  const isWhole = async () => isDeepStrictEqual(await contentsOf(repo), contents)
  if (!(await isWhole().catch((error) => /middle of a conversion.*convert\(\)/.test(error.message))))
    return false
  await repo.convert({ shard })
  const isTidy = readdirSync(join(repo.path, 'bulk')).join() === 'blocks'
  return isTidy && read(repo, 'bulk/blocks/SHARDING') === `${shard}\n` && (await isWhole())
}

it('after a power cut at any step of a reshard, the repo is whole or its conversion can be finished', async () => {
  const { contents, images } = await crashesOfReshard()
  const seen = (name) => images.some((image) => image.some(([path]) => path === `repo/${name}`))
  expect(['repo.lock', 'bulk/blocks.to-prefix-3'].filter(seen)).toHaveLength(2)
  for (const image of images)
    expect(await survives(image, contents), image.map(([path]) => path).join('\n')).toBe(true)
})

describe('a reshard fails the simulation once a needed flush is removed', () => {
  it.each([
    ['of the copied blocks', ({ op, path }) => op !== 'flushFolder' && path.includes('.to-prefix-3/')],
    [
      'after the renaming of the copy',
      (_, before) => before.op === 'rename' && before.to.endsWith('/blocks'),
    ],
  ])('%s', async (_, skips) => {
    const { contents, images } = await crashesOfReshard(skips)
    let survived = true
    for (const image of images.reverse()) survived &&= await survives(image, contents).catch(() => false)
    expect(survived).toBe(false)
  })
})
