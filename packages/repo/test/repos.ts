import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { BaseDatastore, MemoryDatastore } from '@stowage/datastore-core'
import { Key } from '@stowage/interface-datastore'
import { onTestFinished } from 'vitest'
import { tempFolder } from '../../../testing/folders.js'
import { Repo } from '../src/index.js'

/** A `Repo` that is closed when the test ends. */
export function repoAt(path, options) {
  const repo = new Repo(path, options)
  onTestFinished(() => repo.close())
  return repo
}

export const BLOCK_KINDS = ['flatfs', 'pack']

/** The options are those of `Repo`, and `blocks` of `init`. */
export async function initialised(config, { blocks, ...options } = {}) {
  const repo = repoAt(join(tempFolder(), 'repo'), options)
  await repo.init(config, { blocks })
  return repo
}

export async function opened(config, options) {
  const repo = await initialised(config, options)
  await repo.open()
  return repo
}

export const inMemory = () => ({
  lock: 'memory',
  storageBackends: Object.fromEntries(
    ['root', 'blocks', 'keys', 'datastore'].map((role) => [role, new MemoryDatastore()]),
  ),
})

/** A store in memory whose primitives first await `before(name, keys)`, and are counted in `calls`. */
export class WatchedStore extends BaseDatastore {
  values = new Map()
  calls = { get: 0, size: 0, write: 0 }
  before = () => {}

  async #enter(name, keys) {
    this.calls[name]++
    await this.before(name, keys)
  }

  async _get(key) {
    await this.#enter('get', [key])
    return this.values.get(String(key))?.slice()
  }

  async _getSize(key) {
    await this.#enter('size', [key])
    return this.values.get(String(key))?.length
  }

  async _put(key, value) {
    await this.#enter('write', [key])
    this.values.set(String(key), value.slice())
  }

  async _delete(key) {
    await this.#enter('delete', [key])
    this.values.delete(String(key))
  }

  *_iterate() {
    for (const name of [...this.values.keys()]) yield { key: new Key(name) }
  }
}

/** An open repo in memory whose blocks, and perhaps its datastore, can be watched and held up. */
export async function watched(options = {}, backends = {}) {
  const store = new WatchedStore()
  const { lock, storageBackends } = inMemory()
  const all = { ...storageBackends, blocks: store, ...backends }
  return { repo: await opened({}, { lock, storageBackends: all, ...options }), store }
}

export function fileOf(repo, cid) {
  const name = Key.fromBinary(cid.multihash.bytes).baseNamespace()
  return join(repo.path, 'blocks', name.slice(-3, -1), `${name}.data`)
}

export const read = (repo, name) => readFileSync(join(repo.path, name), 'utf8')
export const write = (repo, name, content) => writeFileSync(join(repo.path, name), content)

export const flatfs = (more) => ({
  type: 'flatfs',
  path: 'blocks',
  shardFunc: '/repo/flatfs/shard/v1/next-to-last/2',
  ...more,
})
export const LEVELDS = { type: 'levelds', path: 'datastore' }
export const mountSpec = (blocks = flatfs(), rest = LEVELDS) => ({
  type: 'mount',
  mounts: [
    { mountpoint: '/', ...rest },
    { mountpoint: '/blocks', ...blocks },
  ],
})

/** Two open objects for one shared repo. Each has a socket of its own, as two processes would. */
export async function sharing(config, { blocks, ...options } = {}) {
  const owner = await opened(config, { shared: true, blocks, ...options })
  const other = repoAt(owner.path, { shared: true, ...options })
  await other.open()
  return { owner, other }
}
