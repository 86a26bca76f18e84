import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore, NamespaceDatastore, Prefix } from '@stowage/datastore-core'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { describe, expect, it } from 'vitest'
import { collected, hashesOf, leaves, pinned, putAll, tree } from '../../../testing/dags.js'
import { bytes, fill, key, keysOf } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { contentsOf, killAtEachStep, killPoints } from '../../../testing/moves.js'
import { failNextCall } from '../../../testing/seam.js'
import { fileOf, flatfs, inMemory, LEVELDS, mountSpec, opened, read, repoAt, WatchedStore } from './repos.js'

const isRemovalOfStore = ({ op, path }) => op === 'removeTree' && !path.includes('temp/')
const PREFIX_3 = '/repo/flatfs/shard/v1/prefix/3'
const FAILED = { code: 'ERR_MOVE_FAILED' }
const LOOSE = leaves(70)
const damageTo = ({ cid }) => ({ code: 'ERR_DAMAGED_BLOCK', message: expect.stringContaining(String(cid)) })

/** A closed repo with something in each part, and what it holds. */
async function filled(config, loose = LOOSE) {
  const repo = await opened(config)
  await pinned(repo, tree('a'), { name: 'mine' })
  await putAll(repo, loose)
  await fill(repo.datastore, '/app/x')
  await fill(repo.keys, '/info/x')
  await repo.keystore.put('named', Uint8Array.of(8, 1, 0x12, 1, 7))
  await repo.put(key('/swarm.key'), bytes('secret'))
  await repo.close()
  return { repo, contents: await contentsOf(repo) }
}

const foldersIn = ({ path }) =>
  readdirSync(path)
    .filter((name) => /^(blocks|datastore(\.|$))/.test(name))
    .sort()

describe('convert', () => {
  it('reshards, and reports its progress', async () => {
    const { repo, contents } = await filled()
    const progress = []
    await repo.convert({ shard: new Prefix(3), onProgress: (step) => progress.push(step) })
    expect(await contentsOf(repo)).toEqual(contents)
    expect(read(repo, 'blocks/SHARDING')).toBe(`${PREFIX_3}\n`)
    expect(readdirSync(join(repo.path, 'blocks/CIQ'))).toHaveLength(75)
    expect(foldersIn(repo)).toEqual(['blocks', 'datastore'])
    expect(progress.map(({ part, phase, count }) => `${part} ${phase} ${count}`)).toEqual(
      ['copy 64', 'copy 75', 'verify 64', 'verify 75'].map((step) => `blocks ${step}`),
    )
    await repo.convert({ shard: PREFIX_3, onProgress: () => expect.unreachable() })
  })

  it("moves to LevelDB, to the caller's stores, between those, and back", async () => {
    const { repo, contents } = await filled()
    const spec = read(repo, 'datastore_spec')
    const own = () => ({ blocks: new MemoryDatastore(), datastore: new MemoryDatastore() })
    for (const [target, left] of [
      [{ blocks: 'levelds' }, ['blocks', 'datastore']],
      [own(), []],
      [own(), []],
      [{ blocks: 'flatfs', datastore: 'levelds' }, ['blocks', 'datastore']],
    ]) {
      await repo.convert(target)
      expect(foldersIn(repo)).toEqual(left)
      expect(await contentsOf(repo)).toEqual(contents)
    }
    expect(read(repo, 'datastore_spec')).toBe(spec)
  })

  it('keeps the path of a store that is named for its type', async () => {
    const Spec = mountSpec(flatfs({ path: 'flatfs' }), { type: 'levelds', path: 'levelds' })
    const { repo } = await filled({ Datastore: { Spec } })
    await repo.convert({ shard: PREFIX_3, datastore: 'levelds' })
    expect(foldersIn(repo)).toEqual([])
    expect(read(repo, 'flatfs/SHARDING')).toBe(`${PREFIX_3}\n`)
  })

  it('parts blocks from a datastore that has them inside', async () => {
    const { repo, contents } = await filled({ Datastore: { Spec: LEVELDS } })
    await repo.convert({ blocks: 'flatfs' })
    expect(await contentsOf(repo)).toEqual(contents)
    await repo.open()
    expect(await keysOf(repo.datastore, { prefix: '/blocks' })).toEqual([])
  })

  it('leaves a repo that does not open without the store that its pins went to', async () => {
    const { repo, contents } = await filled()
    const datastore = new MemoryDatastore()
    await repo.convert({ datastore })
    await expect(repoAt(repo.path).open()).rejects.toThrow(/Pass that as storageBackends.datastore/)
    expect(await contentsOf(repoAt(repo.path, { storageBackends: { datastore } }))).toEqual(contents)
  })

  it('keeps a linked store on its own disk, and takes a misplaced block along', async () => {
    const { repo, contents } = await filled()
    const elsewhere = join(tempFolder(), 'blocks')
    mkdirSync(join(repo.path, 'blocks/ZZ'), { recursive: true })
    renameSync(fileOf(repo, LOOSE[0].cid), fileOf(repo, LOOSE[0].cid).replace(/\/..(\/\w+\.data)$/, '/ZZ$1'))
    renameSync(join(repo.path, 'blocks'), elsewhere)
    symlinkSync(elsewhere, join(repo.path, 'blocks'))
    await repo.convert({ shard: PREFIX_3 })
    expect(lstatSync(join(repo.path, 'blocks')).isSymbolicLink()).toBe(true)
    expect(await contentsOf(repo)).toEqual(contents)
  })

  it('goes on after an abort, with the changes that were made in between', async () => {
    const { repo } = await filled()
    const stop = new AbortController()
    const onProgress = ({ phase }) => phase === 'verify' && stop.abort()
    await expect(repo.convert({ blocks: 'levelds', signal: stop.signal, onProgress })).rejects.toMatchObject({
      code: 'ERR_ABORTED',
    })
    await repo.open()
    expect(await collected(repo)).toEqual(hashesOf(LOOSE))
    await pinned(repo, tree('new'))
    await repo.close()
    const contents = await contentsOf(repo)
    await repo.convert({ blocks: 'levelds' })
    expect(await contentsOf(repo)).toEqual(contents)
  })

  it('can be killed at each step, never opens in part, and is finished by another call', async () => {
    // More blocks than one write takes, so the copy has several steps however fast it is read.
    const { repo, contents } = await filled(undefined, leaves(260))
    const kills = await killAtEachStep(repo.path, `repo.convert({ shard: '${PREFIX_3}' })`, async (copy) => {
      const between = await contentsOf(copy).catch((error) => error.message)
      if (typeof between === 'string') expect(between).toMatch(/middle of a conversion.*convert\(\)/)
      else expect(between).toEqual(contents)
      await copy.convert({ shard: PREFIX_3 })
      expect(await contentsOf(copy)).toEqual(contents)
      expect(read(copy, 'blocks/SHARDING')).toBe(`${PREFIX_3}\n`)
      expect(foldersIn(copy)).toEqual(['blocks', 'datastore'])
    })
    expect(kills).toBeGreaterThan(8)
  })

  it.each([
    [
      'loses a write',
      () => ({ blocks: Object.assign(new WatchedStore(), { _put() {} }) }),
      /does not give back/,
    ],
    [
      'holds other data',
      async () => ({ blocks: await fill(new MemoryDatastore(), '/theirs') }),
      /other data, such as "\/theirs"/,
    ],
    [
      'is the old folder',
      ({ path }) => ({ blocks: new FlatfsDatastore(join(path, 'blocks')) }),
      /lies in the store/,
    ],
    [
      'lies in the old folder',
      ({ path }) => ({
        blocks: new NamespaceDatastore(new FlatfsDatastore(join(path, 'blocks')), key('/x')),
      }),
      /lies in the store/,
    ],
    [
      'is a folder within the old one',
      ({ path }) => ({ datastore: new LevelDatastore(join(path, 'datastore/new')) }),
      /datastore.new is no part/,
    ],
    ['is of no known kind', () => ({ blocks: 'pebbleds' }), /flatfs, levelds, pack or a Datastore/],
    ['has no shards', () => ({ blocks: 'levelds', shard: PREFIX_3 }), /Only blocks in flatfs/],
    ['would hide the pins from Kubo', () => ({ datastore: 'flatfs' }), /can go to levelds or/],
  ])('removes nothing if the target %s', async (_, target, message) => {
    const { repo, contents } = await filled()
    await expect(repo.convert(await target(repo))).rejects.toThrow(message)
    expect(await contentsOf(repo)).toEqual(contents)
  })

  it('removes no file that it could not copy, and no folder that holds more than the store', async () => {
    const { repo } = await filled()
    writeFileSync(`${fileOf(repo, LOOSE[0].cid)}.bak`, 'mine')
    await expect(repo.convert({ blocks: 'levelds' })).rejects.toThrow(/cannot be read by any key/)
    const nested = await filled({ Datastore: { Spec: mountSpec(flatfs({ path: 'datastore/blocks' })) } })
    await expect(nested.repo.convert({ datastore: new MemoryDatastore() })).rejects.toThrow(
      /holds other parts/,
    )
  })

  it('goes on only with the copy that it has verified', async () => {
    const stopped = async (target) => {
      const { repo, contents } = await filled()
      failNextCall(isRemovalOfStore, new Error('stopped'))
      await expect(repo.convert(target)).rejects.toThrow('stopped')
      return { repo: repoAt(repo.path), contents }
    }
    const blocks = new MemoryDatastore()
    const { repo, contents } = await stopped({ blocks })
    for (const other of [{ blocks: new MemoryDatastore() }, {}])
      await expect(repo.convert(other)).rejects.toThrow(/the same store as before/)
    await repo.convert({ blocks })
    expect(await contentsOf(repo)).toEqual(contents)

    const onDisk = (await stopped({ blocks: 'levelds' })).repo
    rmSync(join(onDisk.path, 'blocks.to-levelds'), { recursive: true })
    await expect(onDisk.convert({ blocks: 'levelds' })).rejects.toThrow(/Put that folder back/)
    expect(existsSync(fileOf(onDisk, LOOSE[0].cid))).toBe(true)
  })

  it('gives up no store that has a damaged block', async () => {
    const { repo } = await filled()
    writeFileSync(fileOf(repo, LOOSE[3].cid), 'leaf X')
    await expect(repo.convert({ blocks: 'levelds' })).rejects.toMatchObject(damageTo(LOOSE[3]))
    await repo.open()
    await putAll(repo, [LOOSE[3]])
    await repo.close()
    const contents = await contentsOf(repo)
    await repo.convert({ blocks: 'levelds' })
    expect(await contentsOf(repo)).toEqual(contents)
  })

  it('keeps a file that comes into the old folder during the copy', async () => {
    const { repo } = await filled()
    const onProgress = () => writeFileSync(join(repo.path, 'blocks/notes'), 'mine')
    await expect(repo.convert({ blocks: 'levelds', onProgress })).rejects.toThrow(/notes is no part/)
    expect(read(repo, 'blocks/notes')).toBe('mine')
  })

  it("keeps a caller's value under the key of its probe", async () => {
    const { repo } = await filled()
    const datastore = new MemoryDatastore()
    await datastore.put(key('/stowage/probe'), bytes('mine'))
    await expect(repo.convert({ datastore })).rejects.toThrow(/other data/)
    expect(await keysOf(datastore)).toEqual(['/stowage/probe'])
  })

  describe('when it goes on', () => {
    async function stopped(target, prepare = () => {}) {
      const { repo, contents } = await filled()
      prepare(repo)
      failNextCall(isRemovalOfStore, new Error('stopped'))
      await expect(repo.convert(target)).rejects.toThrow('stopped')
      return { repo: repoAt(repo.path), contents }
    }

    it('removes nothing for a copy whose block is damaged, and finishes once the old folder is safe', async () => {
      const { repo } = await stopped({ shard: PREFIX_3 })
      const name = fileOf(repo, LOOSE[3].cid).split('/').at(-1)
      writeFileSync(join(repo.path, 'blocks.to-prefix-3/CIQ', name), 'leaf X')
      await expect(repo.convert({ shard: PREFIX_3 })).rejects.toMatchObject(damageTo(LOOSE[3]))
      expect(readFileSync(fileOf(repo, LOOSE[3].cid), 'utf8')).toBe('leaf 3')
      renameSync(join(repo.path, 'blocks'), join(tempFolder(), 'old'))
      await repo.convert({ shard: PREFIX_3 })
      expect(read(repo, 'blocks/SHARDING')).toBe(`${PREFIX_3}\n`)
    })

    it('removes nothing for a copy with the same keys and other values', async () => {
      const datastore = new MemoryDatastore()
      const { repo, contents } = await stopped({ datastore })
      await datastore.open()
      const value = await datastore.get(key('/app/x'))
      await datastore.put(key('/app/x'), bytes('other'))
      await expect(repo.convert({ datastore })).rejects.toThrow(/other values than were verified/)
      expect(foldersIn(repo)).toEqual(['blocks', 'datastore'])
      await datastore.open()
      await datastore.put(key('/app/x'), value)
      await repo.convert({ datastore })
      expect(await contentsOf(repo)).toEqual(contents)
    })

    it('does not take the old store for its copy, nor remove a file that has come into it', async () => {
      const blocks = new MemoryDatastore()
      const { repo } = await stopped({ blocks })
      const old = new FlatfsDatastore(join(repo.path, 'blocks'))
      await expect(repo.convert({ blocks: old })).rejects.toThrow(/the same store as before/)
      writeFileSync(join(repo.path, 'blocks/notes'), 'mine')
      await expect(repo.convert({ blocks })).rejects.toThrow(/notes is no part/)
      expect(existsSync(fileOf(repo, LOOSE[0].cid))).toBe(true)
    })

    it('keeps the old datastore if the plan has no record of the values', async () => {
      const datastore = new MemoryDatastore()
      const { repo, contents } = await stopped({ datastore })
      const plan = read(repo, 'datastore_spec')
      writeFileSync(
        join(repo.path, 'datastore_spec'),
        JSON.stringify(JSON.parse(plan), (name, value) => (name === 'digest' ? undefined : value)),
      )
      await repo.convert({ datastore })
      expect(await contentsOf(repo)).toEqual(contents)
      expect(foldersIn(repo)).toEqual(['blocks', 'datastore.before-convert'])
    })

    it('finds the copy of a linked store whose old folder is gone', async () => {
      const elsewhere = join(tempFolder(), 'blocks')
      const { repo, contents } = await stopped({ shard: PREFIX_3 }, ({ path }) => {
        renameSync(join(path, 'blocks'), elsewhere)
        symlinkSync(elsewhere, join(path, 'blocks'))
      })
      rmSync(elsewhere, { recursive: true })
      await repo.convert({ shard: PREFIX_3 })
      expect(await contentsOf(repo)).toEqual(contents)
    })
  })

  it('refuses an open repo', async () => {
    await expect((await opened()).convert({ blocks: 'levelds' })).rejects.toMatchObject(FAILED)
  })
})

describe('copyTo', () => {
  it('takes every part to other stores and back to a folder, and leaves the source', async () => {
    const { repo, contents } = await filled({ Note: 'kept' })
    const [inStores, onDisk] = [repoAt('in stores', inMemory()), repoAt(join(tempFolder(), 'copy'))]
    await repo.copyTo(inStores)
    await inStores.copyTo(onDisk)
    for (const one of [repo, inStores, onDisk]) expect(await contentsOf(one)).toEqual(contents)
    expect(read(onDisk, 'config')).toBe(read(repo, 'config'))
    await expect(repo.copyTo(onDisk)).rejects.toMatchObject({ code: 'ERR_REPO_EXISTS' })
  })

  it('leaves no repo or a whole one when it is killed, and goes on', async () => {
    const { repo, contents } = await filled()
    let refusals = 0
    const kills = await killAtEachStep(
      repo.path,
      "repo.copyTo(new Repo(repo.path + '-copy'))",
      async (source) => {
        const target = repoAt(`${source.path}-copy`)
        if (existsSync(join(target.path, 'config'))) return expect(await contentsOf(target)).toEqual(contents)
        if (
          existsSync(join(target.path, 'datastore_spec')) &&
          read(target, 'datastore_spec').includes('unfinished')
        ) {
          await expect(target.init()).rejects.toThrow(/middle of a copy.*copyTo/)
          await source.open()
          await collected(source)
          await source.close()
          refusals++
        }
        await repoAt(source.path).copyTo(target)
        expect(await contentsOf(target)).toEqual(await contentsOf(source))
      },
    )
    expect(kills).toBeGreaterThan(5)
    expect(refusals).toBeGreaterThanOrEqual(killPoints(6).length)
  })
})
