import {
  cpSync,
  existsSync,
  lstatSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { MemoryDatastore } from '@stowage/datastore-core'
import { PackDatastore } from '@stowage/datastore-pack'
import { describe, expect, it } from 'vitest'
import { hashesOf, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, bytes, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { contentsOf, killAtEachStep } from '../../../testing/moves.js'
import { replaceDisk, runOnDisk } from '../../../testing/seam.js'
import { fingerprint, restore, SimulatedDisk } from '../../../testing/simulated-disk.js'
import { describeOnSmallDisk } from '../../../testing/small-disk.js'
import { thinned } from '../../../testing/sweeps.js'
import { fileOf, flatfs, LEVELDS, mountSpec, opened, read, repoAt } from './repos.js'

const DAG = tree('kept', 4)
const UNFINISHED = /middle of a conversion.*convert\(\)/
const WAYS = [
  ['flatfs', 'pack'],
  ['pack', 'flatfs'],
]
const MARKERS = { flatfs: 'SHARDING', pack: 'journal' }
const COPIES = { flatfs: 'blocks.to-next-to-last-2', pack: 'blocks.to-pack' }

/** A closed repo with six pinned blocks. A packed one has them in several segments. */
async function filled(kind, { path = 'blocks', root = tempFolder() } = {}) {
  const leaf = kind === 'pack' ? { type: 'pack', path } : flatfs({ path })
  const repo = repoAt(join(root, 'repo'))
  await repo.init({ Datastore: { Spec: mountSpec(leaf) } })
  const blocks = kind === 'pack' ? new PackDatastore(join(repo.path, path), { segmentBytes: 200 }) : undefined
  const writer = repoAt(repo.path, { storageBackends: { blocks } })
  await writer.open()
  for (const block of DAG.blocks) await putAll(writer, [block])
  await pinned(writer, DAG)
  await writer.close()
  return { repo, contents: await contentsOf(repo) }
}

/** Stops a conversion once two blocks have moved, and two more are in both stores. */
async function halfWay(from, to, options) {
  const { repo, contents } = await filled(from)
  const stop = new AbortController()
  const onProgress = ({ part, phase, count }) => {
    if (`${part} ${phase} ${count}` === 'blocks verify 4') stop.abort()
  }
  await expect(
    repo.convert({ blocks: to, batchBlocks: 2, signal: stop.signal, onProgress, ...options }),
  ).rejects.toMatchObject({ code: 'ERR_ABORTED' })
  return { repo, contents, own: join(repo.path, 'blocks'), copy: join(repo.path, COPIES[to]) }
}

async function isWhole(repo, kind, contents, folder = repo.path) {
  return (
    readdirSync(folder).filter((name) => name.startsWith('blocks')).length === 1 &&
    existsSync(join(folder, 'blocks', MARKERS[kind])) &&
    isDeepStrictEqual(await contentsOf(repo), contents)
  )
}

/** The file of a store's folder that has a leaf's bytes. */
const fileWith = (folder, leaf) =>
  readdirSync(folder, { recursive: true })
    .map((name) => join(folder, name))
    .find((path) => /\.(car|data)$/.test(path) && readFileSync(path).includes(leaf.bytes))

/** Turns a leaf's text into capitals. */
function damage(folder, leaf) {
  const [path, text] = [fileWith(folder, leaf), String(Buffer.from(leaf.bytes))]
  writeFileSync(path, readFileSync(path, 'latin1').replace(text, text.toUpperCase()), 'latin1')
}

describe.each(WAYS)('a conversion from %s to %s', (from, to) => {
  it('moves every entry a batch at a time, and reports its progress', async () => {
    const { repo, contents } = await filled(from)
    const progress = []
    const onProgress = ({ part, phase, count }) => progress.push(`${part} ${phase} ${count}`)
    await repo.convert({ blocks: to, batchBlocks: 4, onProgress })
    expect(await isWhole(repo, to, contents)).toBe(true)
    expect(progress).toEqual(['copy 4', 'verify 4', 'copy 6', 'verify 6'].map((step) => `blocks ${step}`))
    await repo.convert({ blocks: to, onProgress: () => expect.unreachable() })
  })

  it('keeps the repo shut half way, and goes on without being told where', async () => {
    const { repo, contents } = await halfWay(from, to)
    await expect(repo.open()).rejects.toThrow(UNFINISHED)
    await expect(repoAt(repo.path, { readOnly: true }).open()).rejects.toThrow(UNFINISHED)
    await repo.convert()
    expect(await isWhole(repo, to, contents)).toBe(true)
  })

  it('turns back', async () => {
    const spec = read((await filled(from)).repo, 'datastore_spec')
    const { repo, contents } = await halfWay(from, to)
    await repo.convert({ blocks: from })
    expect(await isWhole(repo, from, contents)).toBe(true)
    expect(read(repo, 'datastore_spec')).toBe(spec)
  })

  it.each(['own', 'copy'])('goes on only when its %s folder is back', async (which) => {
    const { repo, contents, [which]: folder } = await halfWay(from, to)
    const away = join(tempFolder(), 'away')
    renameSync(folder, away)
    for (const blocks of [to, from])
      await expect(repo.convert({ blocks })).rejects.toThrow(/Put both folders back/)
    expect(existsSync(folder)).toBe(false)

    const other = await opened()
    await pinned(other, tree('other', 2))
    await other.close()
    await other.convert({ blocks: which === 'own' ? from : to })
    cpSync(join(other.path, 'blocks'), folder, { recursive: true })
    await expect(repo.convert({ blocks: to })).rejects.toThrow(/Put both folders back/)

    rmSync(folder, { recursive: true })
    renameSync(away, folder)
    await repo.convert({ blocks: to })
    expect(await isWhole(repo, to, contents)).toBe(true)
  })

  it('goes on without lost blocks when told to, and no longer takes the pinned DAG for whole', async () => {
    const { repo, copy } = await halfWay(from, to)
    rmSync(copy, { recursive: true })
    await repo.convert({ blocks: to, acceptLoss: true })
    await repo.open()
    expect(await stored(repo)).toHaveLength(4)
    await expect(repo.tags.set('again', DAG.cid)).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
  })

  it('finds a damaged block and the file of another before it removes anything', async () => {
    const { repo, contents } = await filled(from)
    const leaf = DAG.files[3]
    writeFileSync(join(repo.path, 'blocks/notes'), 'mine')
    await expect(repo.convert({ blocks: to, batchBlocks: 1 })).rejects.toThrow(/notes is no part/)
    rmSync(join(repo.path, 'blocks/notes'))
    damage(join(repo.path, 'blocks'), leaf)
    await expect(repo.convert({ blocks: to, batchBlocks: 1 })).rejects.toMatchObject({
      code: 'ERR_DAMAGED_BLOCK',
      message: expect.stringContaining(String(leaf.cid)),
    })
    await repo.open()
    await putAll(repo, [leaf])
    await repo.close()
    expect(await isWhole(repo, from, contents)).toBe(true)
  })

  it('sets aside a block that is damaged half way, also if it is interrupted again', async () => {
    const { repo, own, copy } = await halfWay(from, to)
    const leaf = DAG.files.find((leaf) => fileWith(copy, leaf) === undefined)
    damage(own, leaf)
    const onProgress = () => writeFileSync(join(own, 'notes'), 'mine')
    await expect(repo.convert({ blocks: to, onProgress })).rejects.toThrow(/notes is no part/)
    rmSync(join(own, 'notes'))
    await expect(repo.convert({ blocks: to })).rejects.toThrow(`set aside damaged blocks: ${leaf.cid}.`)
    expect(read(repo, `damaged/${leaf.cid}`)).toBe(Buffer.from(leaf.bytes).toString().toUpperCase())
    await repo.open()
    expect(await stored(repo)).toEqual(hashesOf(DAG.blocks.filter((block) => block !== leaf)))
    expect(await all(repo.verify())).toMatchObject([{ problem: 'missing' }])
  })

  it('salvages a packed store whose journal is damaged half way, when told to', async () => {
    const { repo, contents, own, copy } = await halfWay(from, to)
    writeFileSync(join(to === 'pack' ? copy : own, 'journal'), 'damaged')
    await expect(repo.convert({ blocks: 'pack' })).rejects.toThrow(/pass acceptLoss/)
    await repo.convert({ blocks: 'pack', acceptLoss: true })
    expect(await isWhole(repo, 'pack', contents)).toBe(true)
  })

  it('keeps a linked store on its own disk', async () => {
    const { repo, contents } = await filled(from)
    const elsewhere = tempFolder()
    renameSync(join(repo.path, 'blocks'), join(elsewhere, 'blocks'))
    symlinkSync(join(elsewhere, 'blocks'), join(repo.path, 'blocks'))
    await repo.convert({ blocks: to, batchBlocks: 4 })
    expect(lstatSync(join(repo.path, 'blocks')).isSymbolicLink()).toBe(true)
    expect(await isWhole(repo, to, contents, elsewhere)).toBe(true)
  })

  it('moves the datastore in the same call, once the blocks are done', async () => {
    const datastore = new MemoryDatastore()
    const { repo, contents } = await halfWay(from, to, { datastore })
    await repo.convert({ blocks: to, datastore })
    expect(existsSync(join(repo.path, 'datastore'))).toBe(false)
    expect(await isWhole(repo, to, contents)).toBe(true)
  })

  it('can be made by a copy, which otherwise keeps the kind', async () => {
    const { repo, contents } = await filled(from)
    for (const blocks of [to, undefined]) {
      const copy = repoAt(join(tempFolder(), 'copy'))
      await repo.copyTo(copy, { blocks })
      expect(await isWhole(copy, blocks ?? from, contents)).toBe(true)
    }
  })

  it('can be killed at each step, and then goes on or turns back', async () => {
    const { repo, contents } = await filled(from)
    let turn = 0
    const call = `repo.convert({ blocks: '${to}', batchBlocks: 3 })`
    const steps = await killAtEachStep(repo.path, call, async (copy) => {
      const between = await contentsOf(copy).catch((error) => error.message)
      expect(between).toEqual(typeof between === 'string' ? expect.stringMatching(UNFINISHED) : contents)
      const blocks = typeof between === 'string' && turn++ % 2 === 1 ? from : to
      await copy.convert({ blocks })
      expect(await isWhole(copy, blocks, contents)).toBe(true)
    })
    expect(steps).toBeGreaterThan(8)
  }, 120_000)

  /** What a power cut of each kind would leave after each step. A flush of the repo's folder does not reach `bulk`. */
  async function powerCuts({ turnsBack = false, skips = () => false }) {
    const root = tempFolder()
    const { repo, contents } = await filled(from, { path: 'bulk/blocks', root })
    const disk = new SimulatedDisk(root, runOnDisk)
    const images = new Map()
    const isIgnored = (path) => /repo\.lock|diskUsage|_README|temp$|temp\/|reserve|LOCK/.test(path)
    const onStep = () => {
      for (const image of Object.values(disk.fates).map((fate) => disk.image(fate)))
        images.set(fingerprint(image.filter(([path]) => !isIgnored(path))), image)
    }
    Object.assign(disk, { skips, onStep: turnsBack ? () => {} : onStep })
    const restoreDisk = replaceDisk((calls) => disk.run(calls))
    if (turnsBack) {
      const onProgress = ({ phase, count }) => expect(`${phase} ${count}`).not.toBe('verify 6')
      await expect(repo.convert({ blocks: to, batchBlocks: 3, onProgress })).rejects.toThrow('verify 6')
      disk.onStep = onStep
    }
    const blocks = turnsBack ? from : to
    await repo.convert({ blocks, batchBlocks: 3 }).finally(restoreDisk)
    const survives = async (image) => {
      const repo = repoAt(join(restore(image, tempFolder()), 'repo'))
      const between = await contentsOf(repo).catch((error) => error.message)
      if (!UNFINISHED.test(between) && !isDeepStrictEqual(between, contents)) return false
      await repo.convert({ blocks })
      return await isWhole(repo, blocks, contents, join(repo.path, 'bulk'))
    }
    return { images: [...images.values()], survives }
  }

  it.each([
    ['on its way', false],
    ['as it turns back', true],
  ])(
    'loses nothing in a power cut at any step %s',
    async (_, turnsBack) => {
      const { images, survives } = await powerCuts({ turnsBack })
      expect(images.length).toBeGreaterThan(20)
      for (const image of thinned(images, 8))
        expect(await survives(image), image.map(([path]) => path).join('\n')).toBe(true)
    },
    240_000,
  )

  it('fails the simulation if the copied blocks are not flushed', async () => {
    const skips = ({ op, path }) => op !== 'flushFolder' && /\.to-.*(\.car|\.temp\/.*)$/.test(path)
    const { images, survives } = await powerCuts({ skips })
    let survived = true
    for (const image of images.reverse()) survived &&= await survives(image).catch(() => false)
    expect(survived).toBe(false)
  }, 120_000)
})

it('keeps the shard that was asked for when it goes on, and entries that are no blocks', async () => {
  const shard = '/repo/flatfs/shard/v1/prefix/3'
  const { repo } = await filled('pack')
  const store = new PackDatastore(join(repo.path, 'blocks'))
  await store.open()
  await store.put(key('/some/note'), bytes('mine'))
  await store.close()
  const onProgress = ({ phase }) => expect(phase).toBe('copy')
  await expect(repo.convert({ blocks: 'flatfs', shard, batchBlocks: 2, onProgress })).rejects.toThrow(
    'verify',
  )
  await repo.convert({ blocks: 'flatfs' })
  expect(read(repo, 'blocks/SHARDING')).toBe(`${shard}\n`)
  await repo.convert({ blocks: 'pack' })
  await store.open()
  expect(await store.get(key('/some/note'))).toEqual(bytes('mine'))
  await store.close()
})

it('goes on past a segment that is lost half way, and keeps the blocks that had left it', async () => {
  const { repo, own } = await halfWay('pack', 'flatfs')
  rmSync(fileWith(own, DAG.files[3]))
  await expect(repo.convert({ blocks: 'flatfs', batchBlocks: 1 })).rejects.toThrow(/set aside damaged blocks/)
  await repo.open()
  expect(await stored(repo)).toEqual(hashesOf(DAG.blocks.slice(0, 4)))
})

it('finds a stray in a shard before it removes anything, and keeps one that comes later', async () => {
  const { repo, contents } = await filled('flatfs')
  const stray = `${fileOf(repo, DAG.cid)}.bak`
  const leaveStray = () => writeFileSync(stray, 'mine')
  leaveStray()
  await expect(repo.convert({ blocks: 'pack' })).rejects.toThrow(/cannot be read by any key/)
  expect(await isWhole(repo, 'flatfs', contents)).toBe(true)
  rmSync(stray)
  await expect(repo.convert({ blocks: 'pack', onProgress: leaveStray })).rejects.toThrow(
    /cannot be read by any key/,
  )
  rmSync(stray)
  await repo.convert({ blocks: 'pack' })
  expect(await isWhole(repo, 'pack', contents)).toBe(true)
})

it('packs the blocks of a repo that has them in its datastore, by a whole copy', async () => {
  const repo = await opened({ Datastore: { Spec: LEVELDS } })
  await pinned(repo, DAG)
  await repo.close()
  const contents = await contentsOf(repo)
  await repo.convert({ blocks: 'pack' })
  expect(await isWhole(repo, 'pack', contents)).toBe(true)
})

describeOnSmallDisk('a conversion on a disk with no room for a second copy', (onDisk) => {
  const repoWith = (kind, count, size) => `
    const { Repo } = await import('@stowage/repo')
    const repo = new Repo(disk + '/repo')
    const blocks = Array.from({ length: ${count} }, () => block(${size}))
    await repo.init({}, { blocks: '${kind}' })
    await repo.open()
    await all(repo.blocks.putMany(blocks))
    await repo.close()
    async function assertWhole(kind) {
      assert.match(JSON.stringify(await repo.spec.get()), new RegExp(kind))
      await repo.open()
      for (const { cid, bytes } of blocks) assert.deepEqual(await repo.blocks.get(cid), bytes)
      await repo.close()
    }`

  it('goes there and back with a quarter of the room that the blocks take', () =>
    onDisk(
      `${repoWith('flatfs', 192, 65536)}
      fillDisk(3 * 2 ** 20)
      for (const kind of ['pack', 'flatfs']) {
        await repo.convert({ blocks: kind })
        await assertWhole(kind)
      }`,
      '20m',
    ))

  it('refuses at once if small blocks will not fit in flatfs', () =>
    onDisk(
      `${repoWith('pack', 1000, 100)}
      fillDisk(3 * 2 ** 20)
      await assert.rejects(repo.convert({ blocks: 'flatfs' }), /takes at least \\d+ bytes of free room/)
      await assertWhole('pack')`,
      '8m',
    ))

  it.each([
    ['nearly', 900_000],
    ['wholly', 0],
  ])('turns back after the disk has %s filled half way', (_, room) =>
    onDisk(
      `${repoWith('pack', 1000, 100)}
      const onProgress = ({ part, phase, count }) => {
        if (part === 'blocks' && phase === 'verify' && count === 400) fillDisk(${room})
      }
      await assert.rejects(repo.convert({ blocks: 'flatfs', batchBlocks: 200, onProgress }), /turn back by converting to pack/)
      if (${room} === 0) fs.truncateSync(disk + '/filler', fs.statSync(disk + '/filler').size - 300_000)
      await repo.convert({ blocks: 'pack' })
      await assertWhole('pack')`,
      '8m',
    ),
  )
})
