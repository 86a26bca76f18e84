import { unixfs } from '@stowage/unixfs'
import { blocksOf } from '../blocks.js'
import { piecesRead, timed, timedWithClose } from '../clock.js'
import { finished, startStowage } from '../command.js'
import { opened } from './stowage.js'

/** Without a flush there can be no pin, which flushes its blocks. */
export async function add(work) {
  const repo = await opened(work)
  return timedWithClose(repo, work.count, async () => {
    for await (const { cid, size } of unixfs(repo).addPath(work.input, { pin: work.sync !== false })) {
      await repo.config.set('Root', String(cid))
      return size / work.size
    }
  })
}

export async function addStream(work) {
  const repo = await opened(work)
  function* pieces() {
    for (const { bytes } of blocksOf(work)) yield bytes
  }
  return timedWithClose(repo, work.count, async () => {
    const { cid, size } = await unixfs(repo).add(pieces())
    await repo.config.set('Root', String(cid))
    return size / work.size
  })
}

export async function cat(work) {
  const repo = await opened(work)
  const root = await repo.config.get('Root')
  const result = await timed(work.count, () => piecesRead(unixfs(repo).cat(root), work))
  await repo.close()
  return result
}

export async function init(work) {
  await (await opened(work)).close()
  return {}
}

export async function addByCommand({ folder, input, count }) {
  return { count, seconds: (await finished(startStowage(folder, ['add', '-rQ', input]))).seconds }
}
