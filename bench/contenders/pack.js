// What is measured of a packed repo beside its block calls, which are in stowage.js.
import { spawnSync } from 'node:child_process'
import { closeSync, openSync, readdirSync, readSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { blocksOf, cidsToRead } from '../blocks.js'
import { inFlight, tally, timed } from '../clock.js'
import { garbageIn } from '../dags.js'
import { opened } from './stowage.js'
import { gc } from './stowage-pins.js'

/** What the block store takes of the disk, the reserve included, for each byte of its blocks. */
function diskUse({ folder, size }, count) {
  const blocks = join(folder, 'blocks')
  const sectors = readdirSync(blocks).reduce((sum, name) => sum + statSync(join(blocks, name)).blocks, 0)
  return (512 * sectors) / (count * size)
}

/** The system may have dropped from its cache a store that was filled minutes ago. */
function warm({ folder }) {
  const [blocks, buffer] = [join(folder, 'blocks'), Buffer.alloc(2 ** 20)]
  for (const name of readdirSync(blocks)) {
    const file = openSync(join(blocks, name))
    while (readSync(file, buffer) > 0);
    closeSync(file)
  }
}

export async function fillAndMeasure(work) {
  const repo = await opened(work)
  const result = await timed(work.count, () => tally(repo.blocks.putMany(blocksOf(work))))
  await repo.close()
  return { ...result, disk: diskUse(work, work.count) }
}

/** The folders that pin the other half are counted as overhead. */
export async function collectAndMeasure(work) {
  return { ...(await gc(work)), disk: diskUse(work, work.count - garbageIn(work)) }
}

/** Adds more blocks than are stored, so that it ends itself in the middle of new ones. */
export async function writeUntilKilled(work) {
  const repo = await opened(work)
  let count = 0
  for await (const _ of repo.blocks.putMany(blocksOf({ ...work, count: Infinity, first: Date.now() * 1000 })))
    if (++count === 50_000) process.kill(process.pid, 'SIGKILL')
}

export async function open(work) {
  if (work.isKilled)
    spawnSync(process.execPath, [process.argv[1], JSON.stringify({ ...work, call: 'writeUntilKilled' })])
  const [cid] = cidsToRead({ ...work, count: 1 })
  warm(work)
  const repo = new Repo(work.folder)
  const result = await timed(1, () => repo.open().then(async () => Number(await repo.blocks.has(cid))))
  await repo.close()
  return result
}

export async function lookUp(work) {
  const [cids, repo] = [cidsToRead(work), await opened(work)]
  warm(work)
  const result = await timed(work.count, () =>
    inFlight(work.width, cids, async (cid) => (await repo.blocks.get(cid)).length === work.size),
  )
  await repo.close()
  return result
}
