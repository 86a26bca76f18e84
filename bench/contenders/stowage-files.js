import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { unixfs } from '@stowage/unixfs'
import { blocksOf } from '../blocks.js'
import { piecesRead, timed, timedWithClose } from '../clock.js'
import { opened } from './stowage.js'

const COMMAND = join(import.meta.dirname, '../../packages/cli/bin/stowage.js')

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

export function addByCommand({ folder, input, count }) {
  const start = performance.now()
  execFileSync(process.execPath, [COMMAND, 'add', '-rQ', '--repo', folder, input])
  return { count, seconds: (performance.now() - start) / 1000 }
}
