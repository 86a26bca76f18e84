import { spawnSync } from 'node:child_process'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { identity } from 'multiformats/hashes/identity'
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

export function pinMany(work) {
  const cids = [...cidsOf(work)]
  return withRepo(work, (repo) => timed(work.count, () => tally(repo.pins.addMany(cids))))
}

function* inlineCids(from, to) {
  for (let n = from; n < to; n++) yield CID.createV1(0x55, identity.digest(Buffer.from(`pin ${n}`)))
}

/** With `isKilled`, it goes on pinning and ends itself in the middle of that. */
export function pinInline(work) {
  return withRepo(work, async (repo) => {
    let count = 0
    for await (const _ of repo.pins.addMany(inlineCids(0, work.isKilled ? Infinity : work.count)))
      if (count++ === work.count) process.kill(process.pid, 'SIGKILL')
    return {}
  })
}

export async function reopen(work) {
  spawnSync(process.execPath, [process.argv[1], JSON.stringify({ ...work, call: 'pinInline' })])
  const [cid] = inlineCids(work.count - 1, work.count)
  const repo = new Repo(work.folder)
  const result = await timed(work.count, async () => {
    await repo.open()
    return (await repo.pins.isPinned(cid)) && work.count
  })
  await repo.close()
  return result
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
