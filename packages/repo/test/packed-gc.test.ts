import { statSync } from 'node:fs'
import { describe, expect, it } from 'vitest'
import { collected, hashesOf, putAll } from '../../../testing/dags.js'
import { all, block } from '../../../testing/data.js'
import { segmentsOf } from '../../../testing/pack-damage.js'
import { opened } from './repos.js'

const large = Array.from({ length: 10 }, (_, n) => block(new Uint8Array(100_000).fill(n)))
const sizeOf = async (repo) => (await repo.stat()).repoSize

async function withLargeBlocks() {
  const repo = await opened({}, { blocks: 'pack' })
  await putAll(repo, large)
  await repo.pins.add(large[0].cid)
  return repo
}

describe('GC of a packed repo', () => {
  it('gives the space back, as stat says', async () => {
    const repo = await withLargeBlocks()
    const blockFigures = async () => {
      const { numObjects, repoSize } = await repo.stat()
      return [numObjects, repoSize - (await repo.datastore.diskUsage())]
    }
    expect(await blockFigures()).toEqual([10, expect.closeTo(1_000_000, -4)])
    expect(await collected(repo)).toEqual(hashesOf(large.slice(1)))
    expect(await blockFigures()).toEqual([1, expect.closeTo(100_000, -4)])
    expect(segmentsOf(repo).reduce((sum, file) => sum + statSync(file).size, 0)).toBeLessThan(101_000)
  })

  it('with a target size removes the unpinned blocks that were written first, and no more', async () => {
    const repo = await withLargeBlocks()
    const targetSize = (await sizeOf(repo)) - 250_000
    const expected = large.slice(1, 4).map(({ cid }) => ({ cid }))
    expect(await all(repo.gc({ targetSize, dryRun: true }))).toEqual(expected)
    expect(await all(repo.gc({ targetSize }))).toEqual(expected)
    expect(await sizeOf(repo)).toBeLessThanOrEqual(targetSize)
    expect(await all(repo.gc({ targetSize }))).toEqual([])
  })

  it('with a target size removes no block for space that deleted ones still take', async () => {
    const repo = await withLargeBlocks()
    const targetSize = (await sizeOf(repo)) - 250_000
    await all(repo.blocks.deleteMany(large.slice(7).map(({ cid }) => cid)))
    expect(await all(repo.gc({ targetSize }))).toEqual([])
    expect(await sizeOf(repo)).toBeLessThanOrEqual(targetSize)
  })
})
