import { randomBytes } from 'node:crypto'
import { rmSync, utimesSync } from 'node:fs'
import { describe, expect, it, vi } from 'vitest'
import { collected, folder, pinned, pinsOf, putAll, stored, tree } from '../../../testing/dags.js'
import { block, key, keysOf } from '../../../testing/data.js'
import { describeOnSmallDisk } from '../../../testing/small-disk.js'
import { Repo } from '../src/index.js'
import { BLOCK_KINDS, fileOf, initialised, mountSpec, opened, watched } from './repos.js'

const MiB = 2 ** 20
const REFUSED = { name: 'QuotaExceededError', code: 'ERR_QUOTA_EXCEEDED' }
const noise = (size) => block(new Uint8Array(randomBytes(size)))
const sizeOf = async (repo) => (await repo.stat()).repoSize

function file(size, chunkOf = noise) {
  const chunks = Array.from({ length: size / 65_536 }, () => chunkOf(65_536))
  return { cid: folder(...chunks).cid, blocks: [...chunks, folder(...chunks)] }
}

describe.each(BLOCK_KINDS)('a hard limit on %s', (blocks) => {
  const limited = () => opened({}, { blocks, quota: { maxBytes: MiB } })

  it.each([1, 8])('refuses 2 MiB in %i adds with no half-made pin, and leaves the ways out', async (adds) => {
    const repo = await limited()
    const kept = await pinned(repo, tree('kept'))
    const files = Array.from({ length: adds }, () => file((2 * MiB) / adds))
    const results = await Promise.allSettled(files.map((one) => pinned(repo, one)))
    const added = files.filter((_, at) => results[at].status === 'fulfilled')
    expect(added.length).toBe(adds === 1 ? 0 : 3)
    for (const { reason } of results) if (reason) expect(reason).toMatchObject(REFUSED)
    expect(await sizeOf(repo)).toBeLessThanOrEqual(MiB)
    expect(await pinsOf(repo)).toEqual([kept, ...added].map(({ cid }) => `${cid} recursive`).sort())

    expect(await repo.blocks.get(kept.cid)).toEqual(kept.root.bytes)
    for (const { cid } of added) await repo.pins.rm(cid)
    await collected(repo)
    await pinned(repo, file(MiB / 2))
  })

  it('is never passed by puts in flight, and is nearly reached', async () => {
    const repo = await limited()
    await Promise.allSettled(
      Array.from({ length: 500 }, () => noise(3000)).map(({ cid, bytes }) => repo.blocks.put(cid, bytes)),
    )
    expect(await sizeOf(repo)).toBeLessThanOrEqual(MiB)
    expect(await sizeOf(repo)).toBeGreaterThan(MiB - 3000 - 4096)
  })

  it('takes writes again once one of many pins is removed and collected', async () => {
    const repo = await limited()
    const kept = []
    // Random blocks would share shard folders by chance, and so leave a different remainder of the limit each time.
    const numbered = (n) => file(65_536, (size) => block(new Uint8Array(size).fill(n)))
    const fill = async () => {
      for (;;) kept.push(await pinned(repo, numbered(kept.length)))
    }
    await expect(fill()).rejects.toMatchObject(REFUSED)
    await repo.pins.rm(kept[3].cid)
    await collected(repo)
    await pinned(repo, numbered(255))
  })
})

describe('a hard limit', () => {
  it('covers the datastore, and lets a stored block be put again and a pin be removed when it is passed', async () => {
    const first = await opened()
    const [large, other] = [await pinned(first, file(2 * MiB)), await pinned(first, tree('other'))]
    await first.close()
    await using repo = new Repo(first.path, { quota: { maxBytes: MiB } })
    await repo.open()
    await expect(repo.datastore.put(key('/a'), Uint8Array.of(1))).rejects.toMatchObject(REFUSED)
    await putAll(repo, large.blocks)
    const [add, rm] = await Promise.allSettled([
      repo.pins.add(other.inner.cid),
      repo.pins.rm(large.cid, { free: true }),
    ])
    expect([add.reason, rm.value]).toMatchObject([REFUSED, { freed: 33 }])
    await repo.datastore.put(key('/a'), Uint8Array.of(1))
  })

  it('does not list a store without a size again for each refusal', async () => {
    const { repo, store } = await watched({ quota: { maxBytes: 10_000 } })
    await putAll(repo, [noise(4000), noise(4000)])
    await expect(putAll(repo, [noise(4000)])).rejects.toMatchObject(REFUSED)
    store.calls.size = 0
    await expect(putAll(repo, [noise(4000)])).rejects.toMatchObject(REFUSED)
    expect(store.calls.size).toBe(0)
  })

  it('charges a block that is put again into a log', async () => {
    const Spec = mountSpec({ type: 'levelds', path: 'blocks' })
    const repo = await opened({ Datastore: { Spec } }, { quota: { maxBytes: MiB } })
    const large = noise(600_000)
    await putAll(repo, [large])
    await expect(putAll(repo, [large])).rejects.toMatchObject(REFUSED)
  })

  it('refuses only the pin that does not fit, of several at once', async () => {
    const { repo } = await watched({ quota: { maxBytes: 10_000, minFreeBytes: 1 } })
    const [small, large] = [noise(10), noise(10)]
    await putAll(repo, [small, large])
    const adds = [
      repo.pins.add(large.cid, { metadata: { text: 'x'.repeat(20_000) } }),
      repo.pins.add(small.cid),
    ]
    expect(await Promise.allSettled(adds)).toMatchObject([{ reason: REFUSED }, { status: 'fulfilled' }])
  })

  it('lets GC mend the index of a Kubo that crashed', async () => {
    const first = await opened()
    const dag = await pinned(first, tree('a'))
    await putAll(first, [noise(1000)])
    for (const name of await keysOf(first.datastore, { prefix: '/pins/index' }))
      await first.datastore.delete(key(name))
    await first.datastore.put(key('/pins/state/dirty'), Uint8Array.of(1))
    await first.close()
    await using repo = new Repo(first.path, { quota: { maxBytes: 1 } })
    await repo.open()
    await collected(repo)
    expect(await stored(repo)).toHaveLength(dag.blocks.length)
  })

  it.each([
    { quota: 5 },
    { quota: { max: 5 } },
    { quota: { maxBytes: '1GB' } },
    { quota: { minFreeBytes: -1 } },
    { autoGc: 'yes' },
    { codecs: [{}] },
  ])('refuses the options %j', (options) =>
    expect(() => new Repo('any', options)).toThrow(
      expect.objectContaining({ code: 'ERR_INVALID_PARAMETERS' }),
    ),
  )
})

describeOnSmallDisk('on a small disk', (scenario) => {
  it.each(BLOCK_KINDS)(
    'a floor stops writes to %s before it is reached, and unpinning and GC make room',
    (blocks) =>
      scenario(`import { Repo } from '@stowage/repo'
      const repo = new Repo(disk + '/repo', { quota: { minFreeBytes: 1_000_000 } })
      await repo.init({}, { blocks: '${blocks}' })
      await repo.open()
      const first = block(200_000)
      await repo.blocks.put(first.cid, first.bytes)
      await repo.pins.add(first.cid)
      const blocks = Array.from({ length: 100 }, () => block(30_000))
      const results = await Promise.allSettled(blocks.map(({ cid, bytes }) => repo.blocks.put(cid, bytes)))
      assert.deepEqual(new Set(results.map(({ reason }) => reason?.code)), new Set([undefined, 'ERR_QUOTA_EXCEEDED']))
      const { bavail, bsize } = fs.statfsSync(disk)
      // A packed store's reserve holds no data, and may grow into the floor.
      const reserve = fs.statSync(repo.path + '/blocks/reserve', { throwIfNoEntry: false })?.size ?? 0
      assert.ok(bavail * bsize + reserve >= 1_000_000 && bavail * bsize < 1_040_000, String(bavail * bsize))
      await repo.pins.rm(first.cid)
      await all(repo.gc())
      await all(repo.blocks.putMany(blocks.slice(0, 20)))
      await repo.close()`),
  )

  it.each(BLOCK_KINDS)(
    'with no byte free, a repo on %s opens, reads and collects garbage, and then takes writes',
    (blocks) =>
      scenario(`import { Repo } from '@stowage/repo'
      const repo = new Repo(disk + '/repo')
      await repo.init({}, { blocks: '${blocks}' })
      await repo.open()
      const [kept, brief, loose] = [block(1000), block(1000), block(500_000)]
      await all(repo.blocks.putMany([kept, brief, loose]))
      await repo.pins.add(kept.cid)
      await repo.pins.add(brief.cid, { expiresAt: new Date(Date.now() + 60_000) })
      await repo.close()
      const { now } = Date
      Date.now = () => now() + 120_000
      fillDisk()
      await repo.open()
      assert.deepEqual(await repo.blocks.get(kept.cid), kept.bytes)
      for (const { cid } of [loose, brief])
        assert.deepEqual((await all(repo.gc())).map(({ cid }) => String(cid)), [String(cid)])
      await repo.pins.rm(kept.cid)
      await repo.close()`),
  )

  it.each(BLOCK_KINDS)(
    'a repo on %s that has filled the disk itself gets the space of its garbage back',
    (blocks) =>
      scenario(`import { Repo } from '@stowage/repo'
      const repo = new Repo(disk + '/repo')
      await repo.init({}, { blocks: '${blocks}' })
      await repo.open()
      const blocks = Array.from({ length: 100 }, () => block(30_000))
      const kept = blocks.slice(0, 40).filter((_, at) => at % 2 === 0)
      await all(repo.blocks.putMany(blocks.slice(0, 40)))
      await repo.pins.addAll(kept.map(({ cid }) => cid))
      const fill = async () => { for (const { cid, bytes } of blocks.slice(40)) await repo.blocks.put(cid, bytes) }
      await fails(fill(), 'ERR_PUT_FAILED', 'ENOSPC')
      await all(repo.gc())
      const { bavail, bsize } = fs.statfsSync(disk)
      assert.ok(bavail * bsize > 1_100_000, String(bavail * bsize))
      await all(repo.blocks.putMany(blocks.slice(70)))
      assert.deepEqual(await all(repo.verify()), [])
      assert.equal((await repo.stat()).numObjects, kept.length + 30)
      await repo.close()`),
  )
})

describe('automatic GC', () => {
  const CONFIG = { Datastore: { StorageMax: '2MB', StorageGCWatermark: 50 } }
  const until = (check) => vi.waitFor(check, { timeout: 30_000 })

  it.each(BLOCK_KINDS)(
    'is off unless asked for, and then takes %s below its watermark, oldest first',
    async (kind) => {
      const first = await opened(CONFIG, { blocks: kind })
      const blocks = Array.from({ length: 12 }, () => noise(100_000))
      await putAll(first, blocks)
      await first.pins.add(blocks[0].cid)
      await first.close()
      if (kind === 'flatfs')
        for (const [at, { cid }] of blocks.entries()) utimesSync(fileOf(first, cid), at + 1, at + 1)
      await using repo = new Repo(first.path, { autoGc: true })
      await repo.open()
      await until(async () => expect(await sizeOf(repo)).toBeLessThanOrEqual(800_000))
      const left = await Promise.all(blocks.map(({ cid }) => repo.blocks.has(cid)))
      expect(left.map(Number).join('')).toBe('100000111111')
    },
  )

  it.each(BLOCK_KINDS)('starts when writes to %s pass the watermark, and not before', async (blocks) => {
    const repo = await opened(CONFIG, { blocks, autoGc: true })
    for (let n = 0; n < 8; n++) await putAll(repo, [noise(100_000)])
    expect(await stored(repo)).toHaveLength(8)
    await putAll(repo, [noise(300_000)])
    await until(async () => expect(await sizeOf(repo)).toBeLessThanOrEqual(800_000))
  })

  it('reports a failure, and removes nothing', async () => {
    const onError = vi.fn()
    const repo = await opened(CONFIG, { autoGc: { onError } })
    const dag = await pinned(repo, tree('a'))
    rmSync(fileOf(repo, dag.inner.cid))
    await putAll(repo, [noise(1_100_000)])
    await until(() => expect(onError).toHaveBeenCalledWith(expect.objectContaining({ root: dag.cid })))
    expect(await stored(repo)).toHaveLength(5)
  })

  it.each(['90%', 0.9])('refuses the watermark %j', async (watermark) => {
    await expect(initialised({ Datastore: { StorageGCWatermark: watermark } })).rejects.toThrow(/such as 90/)
    const repo = await initialised({}, { autoGc: true })
    await repo.config.set('Datastore.StorageGCWatermark', watermark)
    await expect(repo.open()).rejects.toThrow(/StorageGCWatermark .* such as 90/)
  })
})
