import { describe, expect, it } from 'vitest'
import { errorOf } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { describeOnSmallDisk, describeWithLimits } from '../../../testing/small-disk.js'
import { SpyDisk } from '../../../testing/spy-disk.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { asMap, blocks, contentsOf, filesOf, opened, put, remove, seal } from './stores.js'

const pairs = blocks(30)
const flushOf = (ending) => (call) => call.op === 'flushFile' && call.path.endsWith(ending)

describe('a failed write', () => {
  it('leaves every acknowledged write, for the store, a reader and the next opening, wherever the disk fails', async () => {
    for (const seed of thinned(upTo(40), 5)) {
      const [random, disk] = [seededRandom(seed + 1), new SpyDisk()]
      const store = await opened({ disk, segmentBytes: 600 })
      const reader = await opened({ readOnly: true }, store.path)
      const model = new Map()
      const code = seed % 2 ? 'EIO' : 'ENOSPC'
      const mend = disk.fail(code, ({ op }) => op !== 'readRanges' && random() < 0.04)
      let failures = 0
      for (const step of upTo(60)) {
        const pair = pairs[Math.floor(random() * pairs.length)]
        const isPut = random() < 0.6
        const write = () => (isPut ? store.put(pair.key, pair.value) : store.delete(pair.key))
        // Its outcome is unknown until it is acknowledged.
        while (await write().then(() => false, Boolean)) {
          failures++
          await contentsOf(reader)
        }
        isPut ? model.set(String(pair.key), pair) : model.delete(String(pair.key))
        if (step % 10 === 9) await store.collectGarbage().catch(() => failures++)
        expect(await contentsOf(reader)).toEqual(asMap([...model.values()]))
      }
      mend()
      expect(failures).toBeGreaterThan(0)
      expect(await contentsOf(store)).toEqual(asMap([...model.values()]))
      await store.close()
      expect(await contentsOf(await opened({}, store.path))).toEqual(asMap([...model.values()]))
    }
  }, 120_000)

  it('does not keep a compaction from freeing its room, if only the renaming of the journal has failed', async () => {
    const disk = new SpyDisk()
    const store = await opened({ disk, segmentBytes: 1400 })
    await put(store, pairs.slice(0, 11))
    await store.delete(pairs[0].key)
    const [first] = filesOf(store, '.car')
    disk.fail('ENOSPC', ({ op }) => op === 'rename', 1)
    await store.collectGarbage()
    expect(filesOf(store, '.car')).not.toContain(first)
  })

  it('does not let a put that seems to change nothing be undone by a delete that failed', async () => {
    const disk = new SpyDisk()
    const store = await opened({ disk })
    await put(store, pairs.slice(0, 1))
    disk.fail('EIO', flushOf('journal'), 1)
    await expect(store.delete(pairs[0].key)).rejects.toMatchObject({ code: 'ERR_DELETE_FAILED' })
    await put(store, pairs.slice(0, 1))
    expect(await contentsOf(await opened({ readOnly: true }, store.path))).toEqual(asMap(pairs.slice(0, 1)))
  })

  it('is undone for a reader that saw it', async () => {
    const disk = new SpyDisk()
    const store = await opened({ disk })
    await put(store, pairs.slice(0, 2))
    await seal(store)
    const reader = await opened({ readOnly: true }, store.path)
    disk.fail('EIO', flushOf('journal'), 1)
    await expect(store.delete(pairs[0].key)).rejects.toThrow(/EIO/)
    expect(await reader.has(pairs[0].key)).toBe(false)
    await put(store, pairs.slice(2))
    expect(await contentsOf(reader)).toEqual(asMap(pairs))
  })

  it('is not acknowledged if an early flush of its records fails, and the last one does not', async () => {
    const disk = new SpyDisk()
    const store = await opened({ disk, segmentBytes: 10_000 })
    disk.fail('EIO', flushOf('.car'), 1)
    await expect(put(store, pairs)).rejects.toThrow(/EIO/)
  })

  it('of the journal lets compaction make no segment that the old journal does not allow for', async () => {
    const disk = new SpyDisk()
    const store = await opened({ disk, segmentBytes: 1400 })
    await put(store, pairs)
    await seal(store)
    await remove(store, [pairs[0], pairs[20]])
    const before = filesOf(store, '.car').length
    disk.fail('EIO', ({ op }) => op === 'rename')
    await expect(store.collectGarbage()).rejects.toThrow(/EIO/)
    expect(filesOf(store, '.car')).toHaveLength(before + 1)
    await store.close()
    expect((await contentsOf(await opened({}, store.path))).size).toBe(pairs.length - 2)
  })

  it('with sync: false, is reported by every later write and sync, until the store is opened again', async () => {
    const disk = new SpyDisk()
    const store = await opened({ disk, sync: false })
    await put(store, pairs.slice(0, 3))
    disk.fail('EIO', flushOf('.car'), 1)
    for (const call of [() => store.sync(), () => store.sync(), () => put(store, pairs), () => store.close()])
      expect((await errorOf(call())).message).toMatch(/a flush has failed/)
    disk.trips = []
    await store.open()
    expect(disk.calls.flatMap(({ calls = [] }) => calls.map(({ op }) => op))).toEqual([
      'writeAt',
      'flushFile',
      'writeAt',
      'flushFile',
    ])
    expect(await contentsOf(store)).toEqual(asMap(pairs.slice(0, 3)))
  })
})

const PRELUDE = `
  const { PackDatastore } = await import('@stowage/datastore-pack')
  const store = new PackDatastore(disk + '/pack')
  await store.open()
  const pair = (size) => { const { cid, bytes } = block(size); return { key: Key.fromBinary(cid.multihash.bytes), value: bytes } }
  const assertHas = async (pairs) => {
    assert.deepEqual(await keysOf(store), pairs.map(({ key }) => String(key)).sort())
    for (const { key, value } of pairs) assert.equal(Buffer.compare(await store.get(key), value), 0)
  }
  const free = () => fs.statfsSync(disk).bavail * fs.statfsSync(disk).bsize
`

describeOnSmallDisk('on a disk that is full', (onSmallDisk) => {
  it.each([1000, 200_000])(
    'gives back the room of every other block of %i bytes, while reads and puts go on',
    (size) =>
      onSmallDisk(
        `${PRELUDE}
      const pairs = Array.from({ length: 12e6 / ${size} }, () => pair(${size}))
      await all(store.putMany(pairs))
      await store.close()
      fillDisk()
      await store.open()
      await fails(store.put(key('/new'), random(100_000)), 'ERR_PUT_FAILED', 'ENOSPC')

      const kept = pairs.filter((_, at) => at % 2)
      await all(store.deleteMany(pairs.filter((_, at) => at % 2 === 0).map(({ key }) => key)))
      let isDone = false
      const meanwhile = (async () => {
        for (let at = 0; !isDone; at++) {
          assert.equal(Buffer.compare(await store.get(kept[at].key), kept[at].value), 0)
          const added = pair(100)
          await store.put(added.key, added.value).then(() => kept.push(added), (error) => assert.equal(error.cause.code, 'ENOSPC'))
          at %= 10
        }
      })()
      await store.collectGarbage()
      isDone = true
      await meanwhile
      assert.ok(free() > 5e6, free() + ' bytes are free')
      await assertHas(kept)
      await store.close()
      await store.open()
      await assertHas(kept)
      await store.put(key('/new'), random(4e6))`,
        '20m',
      ),
  )

  it('takes any number of deletes', () =>
    onSmallDisk(
      `${PRELUDE}
      const pairs = Array.from({ length: 60_000 }, () => pair(8))
      await all(store.putMany(pairs))
      fillDisk()
      await all(store.deleteMany(pairs.slice(1).map(({ key }) => key)))
      await store.collectGarbage()
      await assertHas(pairs.slice(0, 1))
      assert.ok(free() > 5e6)`,
      '12m',
    ))
})

describeWithLimits('with few descriptors', (withLimits) => {
  it('reads and writes any number of segments', () =>
    withLimits(
      `${PRELUDE.replace("'/pack')", "'/pack', { segmentBytes: 1, sync: false })")}
      const pairs = Array.from({ length: 150 }, () => pair(10))
      await all(store.putMany(pairs))
      await store.close()
      await store.open()
      await Promise.all(pairs.map(({ key }) => store.get(key)))
      await assertHas(pairs)`,
      64,
    ))
})
