import { MemoryDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { onTestFinished, vi } from 'vitest'
import { encoded } from '../../../testing/dags.js'
import { all } from '../../../testing/data.js'
import { encodeNode } from '../src/encode-node.js'
import { unixfs } from '../src/index.js'
import { DAG_PB } from '../src/node-format.js'

let count = 0

/** A repo in memory. `reads` has the CID of each block that is read. */
export async function opened(options) {
  const memory = () => new MemoryDatastore()
  const store = memory()
  const storageBackends = { root: memory, blocks: store, keys: memory, datastore: memory }
  const repo = new Repo(`repo-${count++}`, { lock: 'memory', storageBackends, ...options })
  await repo.init()
  await repo.open()
  onTestFinished(() => repo.close())
  const reads = vi.spyOn(repo.blocks, 'get').mock

  /** Stores a node that no add would make. */
  async function craft(node) {
    const { cid, bytes } = encoded({ code: DAG_PB, encode: encodeNode }, node)
    return await repo.blocks.put(cid, bytes)
  }
  return { repo, fs: unixfs(repo), store, reads, craft }
}

export const joined = async (chunks) => Buffer.concat(await all(chunks))
export const rootOf = async (results) => (await all(results)).at(-1).cid
export const namesOf = async (entries) => (await all(entries)).map(({ name }) => name)
export const linksTo = (entries) => entries.map(([name, cid]) => ({ name, cid, dagSize: 0 }))
export const filesNamed = (names) => names.map((path) => ({ path, content: path }))
export const numbered = (count, from = 0) => Array.from({ length: count }, (_, n) => `file-${from + n}`)
