import { blockWith, cidsOf } from '../blocks.js'
import { inFlight, tally, timed } from '../clock.js'
import { filesAndFolder, folderOf, garbageIn, halfInFolders } from '../dags.js'
import { opened } from './stowage.js'

async function withRepo(work, use) {
  const repo = await opened(work)
  const result = await use(repo)
  await repo.close()
  return result
}

export function fill(work) {
  return withRepo(work, (repo) => tally(repo.blocks.putMany(filesAndFolder(work))))
}

export function fillForGc(work) {
  return withRepo({ ...work, sync: false }, async (repo) => {
    const folders = []
    await tally(repo.blocks.putMany(halfInFolders(work, folders)))
    return inFlight(8, folders, (cid) => repo.pins.add(cid))
  })
}

export function pinFolder(work) {
  const { cid } = folderOf([...cidsOf(work)])
  return withRepo(work, (repo) => timed(work.count, async () => (await repo.pins.add(cid)) && work.count))
}

export function pinEach(work) {
  const cids = [...cidsOf(work)]
  return withRepo(work, (repo) =>
    timed(work.count, () => inFlight(work.width, cids, (cid) => repo.pins.add(cid))),
  )
}

export function gc(work) {
  return withRepo(work, async (repo) => {
    let wait = 0
    const result = await timed(garbageIn(work), async () => {
      let isRunning = true
      const removed = tally(repo.gc()).finally(() => {
        isRunning = false
      })
      for (let n = 0; work.writes && isRunning; n++) {
        const { cid, bytes } = blockWith(0x55, Buffer.alloc(work.size, `${n} `))
        const start = performance.now()
        await repo.blocks.put(cid, bytes)
        wait = Math.max(wait, (performance.now() - start) / 1000)
      }
      return removed
    })
    return { ...result, wait }
  })
}
