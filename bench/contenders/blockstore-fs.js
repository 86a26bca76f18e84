import { FsBlockstore } from 'blockstore-fs'
import { blocksOf, cidsOf } from '../blocks.js'
import { inFlight, tally, timed, timedWithClose } from '../clock.js'

export async function opened({ folder }) {
  const store = new FsBlockstore(folder)
  await store.open()
  return store
}

/** blockstore-fs opens a file only when its chunks are asked for. */
async function lengthOf(chunks) {
  let length = 0
  for await (const chunk of chunks) length += chunk.length
  return length
}

export async function putMany(work) {
  const [blocks, store] = [[...blocksOf(work)], await opened(work)]
  return timedWithClose(store, work.count, () => tally(store.putMany(blocks)))
}

export async function get(work) {
  const [cids, store] = [[...cidsOf(work)], await opened(work)]
  return timed(work.count, () =>
    inFlight(work.width ?? 1, cids, async (cid) => (await lengthOf(store.get(cid))) === work.size),
  )
}

/** Its own getMany opens the files one at a time, so 64 gets in flight are its quickest way. */
export const getMany = (work) => get({ ...work, width: 64 })

export async function has(work) {
  const [cids, store] = [[...cidsOf(work)], await opened(work)]
  return timed(work.count, () => inFlight(work.width, cids, (cid) => store.has(cid)))
}

export async function list(work) {
  const store = await opened(work)
  return timed(work.count, () => tally(store.getAll()))
}
