import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { onTestFinished } from 'vitest'
import { folder } from '../../../testing/dags.js'
import { all, block } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'

export async function onDisk({ blocks, path = join(tempFolder(), 'repo'), ...options } = {}) {
  const repo = new Repo(path, options)
  if (!(await repo.exists())) await repo.init({}, { blocks })
  await repo.open()
  onTestFinished(() => repo.close())
  return repo
}

export function inMemory(options) {
  const roles = ['root', 'blocks', 'keys', 'datastore']
  const storageBackends = Object.fromEntries(roles.map((role) => [role, new MemoryDatastore()]))
  return onDisk({ lock: 'memory', storageBackends, ...options })
}

/** A folder of folders of files. `blocks` are in the order of a walk. */
export function site(folders, filesEach, size = 20, label = 'site') {
  const parts = Array.from({ length: folders }, (_, n) => {
    const files = Array.from({ length: filesEach }, (_, m) => block(`${label} ${n} ${m}`.padEnd(size)))
    return { node: folder(...files), files }
  })
  const root = folder(...parts.map(({ node }) => node))
  return {
    cid: root.cid,
    root,
    nodes: parts.map(({ node }) => node),
    files: parts.flatMap(({ files }) => files),
    blocks: [root, ...parts.flatMap(({ node, files }) => [node, ...files])],
  }
}

export const blocksIn = (repo) => all(repo.blocks.getMany(repo.blocks.list()))
export const without = (blocks, ...others) => blocks.filter((one) => !others.includes(one))
/** How many blocks a gateway's answers had. */
export const blocksSentBy = ({ asked }) => asked.reduce((sum, { blocks }) => sum + blocks, 0)
