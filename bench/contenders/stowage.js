import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { Repo } from '@stowage/repo'
import { blocksOf, cidsOf, cidsToRead } from '../blocks.js'
import { inFlight, tally, timed, timedWithClose } from '../clock.js'

export async function opened({ folder, sync, syncfs, shared, blocks: kind }) {
  const blocks = syncfs === false ? (path) => new FlatfsDatastore(path, { sync, syncfs }) : undefined
  const repo = new Repo(folder, { sync, shared, storageBackends: { blocks } })
  if (!(await repo.exists())) await repo.init({}, { blocks: kind })
  await repo.open()
  return repo
}

/** Streamed work makes its blocks while the clock runs, and so holds none of its own. */
const sourceOf = (work, items) => (work.streamed ? items : [...items])

async function reading(work, read) {
  const repo = await opened(work)
  const result = await timed(work.count, () => read(repo.blocks))
  await repo.close()
  return result
}

export async function putMany(work) {
  const [blocks, repo] = [sourceOf(work, blocksOf(work)), await opened(work)]
  return timedWithClose(repo, work.count, () => tally(repo.blocks.putMany(blocks)))
}

export async function put(work) {
  const [blocks, repo] = [[...blocksOf(work)], await opened(work)]
  return timedWithClose(repo, work.count, () =>
    inFlight(work.width, blocks, ({ cid, bytes }) => repo.blocks.put(cid, bytes)),
  )
}

export function getMany(work) {
  const cids = work.isShuffled ? cidsToRead(work) : sourceOf(work, cidsOf(work))
  return reading(work, (blocks) => tally(blocks.getMany(cids), ({ bytes }) => bytes.length === work.size))
}

export function get(work) {
  const cids = [...cidsOf(work)]
  return reading(work, (blocks) =>
    inFlight(1, cids, async (cid) => (await blocks.get(cid)).length === work.size),
  )
}

export function has(work) {
  const cids = work.isShuffled ? cidsToRead(work) : [...cidsOf(work)]
  return reading(work, (blocks) => inFlight(work.width, cids, (cid) => blocks.has(cid)))
}

export function list(work) {
  return reading(work, (blocks) => tally(blocks.list()))
}

export async function openAndStat({ folder, count }) {
  // Another repo goes first, so that loading code and starting threads hide no difference.
  await (await opened({ folder: `${folder}-empty` })).close()
  const repo = new Repo(folder)
  const result = await timed(count, async () => {
    await repo.open()
    return (await repo.stat()).numObjects
  })
  await repo.close()
  return result
}
