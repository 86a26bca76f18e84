import { describe, expect, it, vi } from 'vitest'
import { all, bytes, gate, key } from '../../../testing/data.js'
import { runOnDisk } from '../../../testing/seam.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import {
  asMap,
  blocks,
  contentsOf,
  filesOf,
  keysIn,
  opened,
  put,
  recordBytesOf,
  remove,
  seal,
  sizeOf,
} from './stores.js'

const RECORD_BYTES = 138
const SMALL = { segmentBytes: 1400 }
const pairs = blocks(100)
const [even, odd] = [0, 1].map((rest) => pairs.filter((_, at) => at % 2 === rest))

/** A disk that holds back the next call that matches, until the test lets it go. */
function pausingDisk() {
  let pause = null
  return {
    pauseAt(matches) {
      pause = { matches, reached: gate(), resume: gate() }
      return { reached: pause.reached.opened, resume: pause.resume.open }
    },
    async run(calls) {
      if (pause?.matches(calls[0])) {
        const { reached, resume } = pause
        pause = null
        reached.open()
        await resume.opened
      }
      return runOnDisk(calls)
    },
  }
}

describe('compaction', () => {
  it('leaves only the live records when it is asked for, in the order of writing', async () => {
    const store = await opened(SMALL)
    await put(store, pairs)
    await remove(store, even)
    await store.collectGarbage()
    expect(recordBytesOf(store)).toBe(odd.length * RECORD_BYTES)
    expect(await all(store.query({}))).toEqual(odd)
    expect(await store.diskUsage()).toBe(
      sizeOf(['.car', '.idx', 'journal'].flatMap((kind) => filesOf(store, kind))),
    )
  })

  it('runs by itself for segments that are half dead, and leaves the others', async () => {
    const store = await opened(SMALL)
    await put(store, pairs)
    await remove(store, [...even.slice(0, 25), pairs[70]])
    await vi.waitFor(() => expect(recordBytesOf(store)).toBe(75 * RECORD_BYTES), 20_000)
  })

  it('merges the small segments that early sealing leaves', async () => {
    const store = await opened({ segmentBytes: 100_000 })
    for (const pair of pairs.slice(0, 30)) await put(store, [pair]).then(() => seal(store))
    expect(filesOf(store, '.car').length).toBeLessThan(9)
    expect(await all(store.query({}))).toEqual(pairs.slice(0, 30))
  })

  it('shrinks the reserve with the store', async () => {
    const store = await opened()
    const large = blocks(12, 2 ** 20)
    await put(store, large)
    await put(store, pairs)
    const before = sizeOf(filesOf(store, 'reserve'))
    await remove(store, large)
    await store.collectGarbage()
    expect(sizeOf(filesOf(store, 'reserve'))).toBeLessThan(before / 2)
  })

  it('stores nothing for a block that is put again', async () => {
    const store = await opened(SMALL)
    await put(store, pairs)
    const before = await store.diskUsage()
    await put(store, pairs)
    expect(await store.diskUsage()).toBe(before)
  })

  it('keeps the deletes and overwrites that come while it copies', async () => {
    const disk = pausingDisk()
    const store = await opened({ ...SMALL, disk })
    await put(store, pairs.slice(0, 11))
    await remove(store, [pairs[0]])
    const { reached, resume } = disk.pauseAt(({ op }) => op === 'flushFile')
    const collecting = store.collectGarbage()
    await reached
    const changed = { key: pairs[2].key, value: bytes('changed') }
    await remove(store, [pairs[1]])
    await put(store, [changed])
    resume()
    await collecting
    const expected = asMap([changed, ...pairs.slice(3, 11)])
    expect(await contentsOf(store)).toEqual(expected)
    await store.close()
    expect(await contentsOf(await opened({}, store.path))).toEqual(expected)
  })

  it.each([false, true])(
    'does not fail a read whose segment it removes meanwhile (readOnly: %s)',
    async (readOnly) => {
      const disk = pausingDisk()
      const writer = await opened({ ...SMALL, disk })
      await put(writer, pairs)
      await remove(writer, even)
      const store = readOnly ? await opened({ readOnly, disk }, writer.path) : writer
      const { reached, resume } = disk.pauseAt(({ op }) => op === 'readRanges')
      const reading = store.get(odd[0].key)
      await reached
      await writer.collectGarbage()
      resume()
      expect(await reading).toEqual(odd[0].value)
    },
  )

  it.each([false, true])('leaves a listing under way with each key once (readOnly: %s)', async (readOnly) => {
    const writer = await opened(SMALL)
    await put(writer, pairs)
    const listing = (readOnly ? await opened({ readOnly }, writer.path) : writer).queryKeys({})
    const first = (await listing.next()).value
    await remove(writer, odd)
    await writer.collectGarbage()
    const listed = [first, ...(await all(listing))].map(String)
    expect(listed.filter((path) => asMap(even).has(path))).toEqual(keysIn(even).map(String))
  })

  it('can be aborted, and leaves no file of its own', async () => {
    const disk = pausingDisk()
    const store = await opened({ ...SMALL, disk })
    await put(store, pairs.slice(0, 11))
    await remove(store, [pairs[0]])
    const before = filesOf(store, '.car')
    const [controller, { reached, resume }] = [
      new AbortController(),
      disk.pauseAt(({ op }) => op === 'write'),
    ]
    const collecting = store.collectGarbage({ signal: controller.signal })
    await reached
    controller.abort()
    await expect(collecting).rejects.toMatchObject({ code: 'ERR_ABORTED' })
    resume()
    await store.close()
    expect(filesOf(store, '.car')).toEqual(before)
  })
})

describe('a store and its reader', () => {
  it.each(thinned(upTo(12), 4))(
    'agree with a plain map over random writes, compactions and openings (seed %i)',
    async (seed) => {
      const random = seededRandom(seed + 1)
      const pick = (items) => items[Math.floor(random() * items.length)]
      const store = await opened({ segmentBytes: 2000, sync: seed % 2 === 0 })
      const reader = await opened({ readOnly: true }, store.path)
      const keys = [...keysIn(blocks(60)), ...upTo(10).map((n) => key(`/other/${n}`))]
      const model = new Map()
      let collecting = Promise.resolve()
      for (const step of upTo(150)) {
        const batch = store.batch()
        for (const _ of upTo(1 + Math.floor(random() * 8))) {
          const [one, value] = [
            pick(keys),
            pick(['', 'same', String(step).repeat(random() * 200), null, null]),
          ]
          value === null ? batch.delete(one) : batch.put(one, bytes(value))
          value === null ? model.delete(String(one)) : model.set(String(one), value)
        }
        await batch.commit()
        if (random() < 0.15) collecting = Promise.all([collecting, store.collectGarbage()])
        if (random() < 0.05) await store.close().then(() => store.open())
        const checked = random() < 0.3 ? reader : store
        expect(await contentsOf(checked)).toEqual(model)
        expect((await checked.quickCount()).entries).toBe(model.size)
      }
      await collecting
    },
  )
})
