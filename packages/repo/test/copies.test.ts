import { execFileSync } from 'node:child_process'
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { describe, expect, it } from 'vitest'
import { pinned, tree } from '../../../testing/dags.js'
import { all, bytes, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { GENERATION_FILE, GENERATION_KEY } from '../src/generation/generation-keys.js'
import { fileOf, inMemory, opened, read, repoAt } from './repos.js'

const DAG = tree('a')
const [LEAF] = DAG.files
const UNKNOWN = CID.createV1(0x55, create(0x300001, new Uint8Array(32)))

const newTarget = () => repoAt(join(tempFolder(), 'deep/copy'))
async function leftOutOf(repo, target) {
  const leftOut = []
  await repo.copyTo(target, { onLeftOut: (one) => leftOut.push(one) })
  return leftOut
}
const pathsOf = (repo, leftOut) => leftOut.map(({ path }) => relative(repo.path, path)).sort()

function put(repo, name, content = name) {
  mkdirSync(dirname(join(repo.path, name)), { recursive: true })
  writeFileSync(join(repo.path, name), content)
}

/** A closed repo with a pin, and with files that hold their own names. */
async function source(...names) {
  const repo = await opened()
  await pinned(repo, DAG)
  await repo.close()
  for (const name of names) put(repo, name)
  return repo
}

describe('the blocks of a copy', () => {
  it('makes no copy of a damaged block, and takes it along once it is set aside', async () => {
    const [repo, target] = [await source(), newTarget()]
    writeFileSync(fileOf(repo, LEAF.cid), 'a X')
    await expect(repo.copyTo(target)).rejects.toMatchObject({
      code: 'ERR_DAMAGED_BLOCK',
      message: expect.stringContaining(String(LEAF.cid)),
    })
    expect(existsSync(target.path)).toBe(false)

    await repo.open()
    await all(repo.verify({ setAside: true }))
    await repo.close()
    const inStores = repoAt('in stores', inMemory())
    expect(await leftOutOf(repo, inStores)).toEqual([])
    await inStores.copyTo(target)
    expect(read(target, `damaged/${LEAF.cid}`)).toBe('a X')
  })

  it.each([
    ['copyTo', (repo, options) => repo.copyTo(newTarget(), options)],
    ['convert', (repo, options) => repo.convert({ blocks: 'levelds', ...options })],
  ])('%s tells of a block that it cannot check, and uses the hashers of the repo', async (_, copy) => {
    const repo = await opened()
    await repo.blocks.put(UNKNOWN, bytes('x'))
    await repo.close()
    const hashers = [{ code: 0x300001, digest: () => ({ digest: new Uint8Array(32).fill(1) }) }]
    await expect(copy(repoAt(repo.path, { hashers }))).rejects.toMatchObject({ code: 'ERR_DAMAGED_BLOCK' })
    const unchecked = []
    await copy(repo, { onUnchecked: (cid) => unchecked.push(String(cid)) })
    expect(unchecked).toEqual([String(UNKNOWN)])
  })
})

describe('the files of a copy', () => {
  it('has all that Kubo reads, with its modes', async () => {
    const modes = {
      'denylists/more/Bad.deny': 0o644,
      'plugins/a.so': 0o755,
      'p2p-forge-certs/key': 0o400,
      'provider-keystore/0/CURRENT': 0o640,
      'swarm.key': 0o440,
      README: 0o664,
    }
    const [repo, target] = [await source(...Object.keys(modes), 'api'), newTarget()]
    const all = Object.entries({ ...modes, denylists: 0o750, 'p2p-forge-certs': 0o700 })
    for (const [name, mode] of all) chmodSync(join(repo.path, name), mode)
    expect(await leftOutOf(repo, target)).toEqual([])
    for (const name of Object.keys(modes)) expect(read(target, name)).toBe(name)
    expect(all.map(([name]) => [name, statSync(join(target.path, name)).mode & 0o777])).toEqual(all)
    for (const name of ['api', 'damaged']) expect(existsSync(join(target.path, name))).toBe(false)
  })

  it('has links that lead to the same bytes, without the source', async () => {
    const [repo, target] = [await source('lists/a', '../outside', '../folder/b'), newTarget()]
    mkdirSync(join(repo.path, 'denylists'))
    const links = {
      'denylists/inner.deny': [join(repo.path, 'lists/a'), 'lists/a'],
      'denylists/outer.deny': ['../../outside', '../outside'],
      'swarm.key': ['../outside', '../outside'],
    }
    for (const [name, [place]] of Object.entries(links)) symlinkSync(place, join(repo.path, name))
    symlinkSync('../folder', join(repo.path, 'plugins'))
    symlinkSync('.', join(repo.path, 'lists/loop'))
    symlinkSync('gone', join(repo.path, 'lists/broken'))
    await repo.copyTo(target)
    rmSync(repo.path, { recursive: true })
    for (const [name, [, content]] of Object.entries(links)) expect(read(target, name)).toBe(content)
    expect(read(target, 'plugins/b')).toBe('../folder/b')
    expect(realpathSync(join(target.path, 'lists/loop'))).toBe(join(target.path, 'lists'))
  })

  it('goes into a folder of the source, but not into one of its stores', async () => {
    const repo = await source('backups/notes')
    const target = repoAt(join(repo.path, 'backups/one'))
    await repo.copyTo(target)
    expect(read(target, 'backups/notes')).toBe('backups/notes')
    expect(existsSync(join(target.path, 'backups/one'))).toBe(false)
    for (const store of ['blocks', 'keys', 'damaged'])
      await expect(repo.copyTo(repoAt(join(repo.path, store, 'copy')))).rejects.toThrow(/is a store of/)
  })

  it.each(['denylists/a.deny', 'denylists/b.deny'])(
    'is no repo while the target has its own %s, and goes on without it',
    async (name) => {
      const [repo, target] = [await source('autoconf/x', 'denylists/a.deny'), newTarget()]
      put(target, name, 'theirs')
      await expect(repo.copyTo(target)).rejects.toThrow(name)
      expect([read(target, name), await target.exists()]).toEqual(['theirs', false])
      rmSync(join(target.path, name))
      await repo.copyTo(target)
      expect(read(target, 'denylists/a.deny')).toBe('denylists/a.deny')
    },
  )

  it('names what a root that is no folder cannot take', async () => {
    const repo = await source('denylists/a.deny', 'README', 'swarm.key', '%41')
    expect(pathsOf(repo, await leftOutOf(repo, repoAt('in stores', inMemory())))).toEqual([
      'README',
      'denylists',
    ])
  })

  it('names what no key leads to, and what is no file', async () => {
    const strays = ['blocks/notes', 'datastore/notes', 'keys/notes', 'keystore/Key']
    const repo = await source(...strays, 'blocks.to-levelds/CURRENT', 'run/file')
    await repo.open()
    await repo.keys.put(key('/info/É %41'), bytes('x'))
    await repo.datastore.put(key('/filestore/CIQA'), bytes('x'))
    await repo.close()
    writeFileSync(`${fileOf(repo, LEAF.cid)}.bak`, 'mine')
    execFileSync('mkfifo', [join(repo.path, 'run/pipe')])
    const result = await leftOutOf(repo, newTarget())
    expect(pathsOf(repo, result)).toEqual([...strays, '..', 'blocks', 'blocks.to-levelds', 'run/pipe'].sort())
    expect(result.map(({ reason }) => reason).join()).toContain('.data.bak')
    expect(readFileSync(`${fileOf(repo, LEAF.cid)}.bak`, 'utf8')).toBe('mine')
  })
})

describe('the generation of an earlier attempt', () => {
  const STALE = bytes('stale')

  async function withGeneration() {
    const repo = await opened()
    for (const [store, name] of [
      [repo.datastore, GENERATION_KEY],
      [repo.root, GENERATION_FILE],
    ])
      if (!(await store.has(name))) await store.put(name, bytes('1'))
    await repo.datastore.put(key('/z'), bytes('ours'))
    await repo.close()
    return repo
  }

  it('is replaced by copyTo and convert', async () => {
    const [repo, options, datastore] = [await withGeneration(), inMemory(), new MemoryDatastore()]
    const stale = [
      [datastore, GENERATION_KEY],
      [options.storageBackends.datastore, GENERATION_KEY],
      [options.storageBackends.root, GENERATION_FILE],
    ]
    for (const [store, name] of stale) await store.put(name, STALE)
    await repo.copyTo(repoAt('in stores', options))
    await repo.convert({ datastore })
    for (const [store, name] of stale) {
      await store.open()
      expect(await store.get(name)).not.toEqual(STALE)
    }
  })

  it("stays in a store that turns out to be another repo's", async () => {
    const datastore = new MemoryDatastore()
    await datastore.put(GENERATION_KEY, STALE)
    await datastore.put(key('/z'), bytes('theirs'))
    await expect((await withGeneration()).convert({ datastore })).rejects.toThrow(/other data, such as "\/z"/)
    await datastore.open()
    expect(await datastore.get(GENERATION_KEY)).toEqual(STALE)
  })
})
