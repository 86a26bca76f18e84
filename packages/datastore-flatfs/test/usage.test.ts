import { existsSync, mkdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { describe, expect, it, vi } from 'vitest'
import { all, fill, key, keysOf } from '../../../testing/data.js'
import { filesIn, flatfsSize, tempFolder } from '../../../testing/folders.js'
import { startScript } from '../../../testing/processes.js'
import { describeOnSmallDisk } from '../../../testing/small-disk.js'
import { opened, paths } from './spy-disk.js'

const cachePath = (path) => join(path, 'diskUsage.cache')
const cacheOf = (path) => JSON.parse(readFileSync(cachePath(path), 'utf8'))
const onDisk = (path) => ({
  bytes: flatfsSize(path),
  objects: filesIn(path).filter((file) => file.endsWith('.data')).length,
  accuracy: 'initial-exact',
})

async function closedStore(count = 20, options = {}) {
  const { store, path } = await opened(options)
  await fill(store, ...paths(count))
  await store.close()
  return path
}

it('counts nothing at a lazy open, saves no figures that it does not know, and gives right ones when asked', async () => {
  const path = await closedStore()
  rmSync(cachePath(path))
  const { store } = await opened({ lazyRecount: true }, path)
  await fill(store, '/NEW')
  await store.close()
  expect(existsSync(cachePath(path))).toBe(false)
  await store.open()
  await fill(store, '/NEWER')
  expect(await store.usage()).toEqual(onDisk(path))
  await store.close()
  expect(cacheOf(path).objects).toBe(22)
})

describe('while open', () => {
  it('equals a walk of the folder after any writes, deletes and reopenings', async () => {
    const step = fc.record({
      names: fc.array(fc.constantFrom(...paths(8), '/lower')),
      size: fc.nat(5000),
      act: fc.nat(4),
    })
    const property = fc.asyncProperty(fc.array(step, { maxLength: 10 }), async (steps) => {
      const { store, path } = await opened({ sync: false })
      for (const { names, size, act } of steps) {
        if (act === 0) await store.close().then(() => store.open())
        else if (act === 1) await all(store.deleteMany(names.map(key)))
        else await Promise.all(names.map((name, n) => store.put(key(name), new Uint8Array(size + n))))
        expect(await store.usage()).toEqual(onDisk(path))
      }
      await store.close()
    })
    await fc.assert(property, { seed: 1, numRuns: 25 })
  })

  it('follows folders that grow', async () => {
    const { store, path } = await opened({ sync: false })
    await fill(
      store,
      ...Array.from({ length: 500 }, (_, n) => `/${'LONG'.repeat(10)}${n}ABC`),
      ...paths(1000),
    )
    expect(await store.diskUsage()).toBe(flatfsSize(path))
  })

  it('has no cache file behind a write, and saves one by itself soon after', async () => {
    const { store, path } = await opened()
    await fill(store, '/A')
    expect(existsSync(cachePath(path))).toBe(false)
    await vi.waitFor(() => expect(cacheOf(path)).toMatchObject({ diskUsage: flatfsSize(path), objects: 1 }), {
      timeout: 20_000,
    })
  })

  it('is right for each of two stores on one folder, and after both close', async () => {
    const { store: a, path } = await opened()
    await fill(a, '/BOTH', '/GONE')
    const { store: b } = await opened({}, path)
    await a.delete(key('/GONE'))
    await fill(b, '/BOTH', '/B')
    await b.close()
    await fill(a, '/B', '/A')
    expect(await a.usage()).toEqual(onDisk(path))
    await a.close()
    expect(await (await opened({}, path)).store.usage()).toEqual({ ...onDisk(path), objects: 3 })
  })
})

describeOnSmallDisk("where a folder's size follows each name in it", (run) => {
  it("the size takes in the cache's own name, and does not drift", () =>
    run(`
      import { FlatfsDatastore } from '@stowage/datastore-flatfs'
      import { flatfsSize } from './testing/file-tree.js'
      const store = new FlatfsDatastore(disk + '/store')
      for (const name of ['/ABCDE', '/FGHIJ', '/ABCDE']) {
        await store.open()
        assert.equal(await store.diskUsage(), flatfsSize(store.path))
        await store.put(key(name), random(10))
        assert.equal(await store.diskUsage(), flatfsSize(store.path))
        await store.close()
      }`))
})

describe('the cache', () => {
  it("has Go's fields first, and the count after them", async () => {
    const path = await closedStore()
    const saved = readFileSync(cachePath(path), 'utf8')
    await opened({}, path)
    expect(saved).toBe(`{"diskUsage":${flatfsSize(path)},"accuracy":"initial-exact","objects":20}\n`)
  })

  it('answers after a clean close, with no look into any shard', async () => {
    const path = await closedStore(300)
    const { store, disk } = await opened({}, path)
    expect(await store.usage()).toEqual(onDisk(path))
    expect(disk.calls.filter((call) => /^\/[0-9A-Z_]{2}(\/|$)/.test(call.path.slice(path.length)))).toEqual(
      [],
    )
  })

  it.each([
    undefined,
    '',
    '{"diskUsage":12',
    '{"diskUsage":"12"}',
    '{"diskUsage":0}',
    '-5',
    '1.5',
    'null',
    '\0\0\0',
  ])('is recounted when it holds %j', async (content) => {
    const path = await closedStore()
    if (content === undefined) rmSync(cachePath(path))
    else writeFileSync(cachePath(path), content)
    expect(await (await opened({}, path)).store.usage()).toEqual(onDisk(path))
    expect(cacheOf(path).diskUsage).toBe(flatfsSize(path))
  })

  it.each([
    ['plain', Buffer.from('123456')],
    ['with CRLF and a byte-order mark', Buffer.from('\ufeff123456\r\n')],
    ['in UTF-16', Buffer.from('\ufeff123456\r\n', 'utf16le')],
  ])("takes a user's integer (%s), and saves it in a form that Go reads", async (_, content) => {
    const path = await closedStore()
    writeFileSync(cachePath(path), content)
    const { store } = await opened({}, path)
    expect(await store.usage()).toEqual({ bytes: 123456, objects: 20, accuracy: 'unknown' })
    await store.put(key(paths(1)[0]), new Uint8Array(paths(1)[0].length + 100))
    await store.close()
    expect(cacheOf(path)).toEqual({ diskUsage: 123556, accuracy: 'unknown', objects: 20 })
  })

  it('extrapolates past the time limit and says so, until scrub recounts', async () => {
    const path = await closedStore(3000, { sync: false })
    rmSync(cachePath(path))
    const { store, disk } = await opened({ recountTimeout: 0 }, path)
    const [estimate, truth] = [await store.usage(), onDisk(path)]
    expect([estimate.accuracy, cacheOf(path).accuracy]).toEqual(['initial-timed-out', 'initial-timed-out'])
    expect(disk.calls.filter(({ op }) => op === 'stat').length).toBeLessThan(200)
    for (const figure of ['bytes', 'objects'])
      expect(Math.abs(Math.log(estimate[figure] / truth[figure]))).toBeLessThan(Math.log(2))
    await store.scrub()
    expect(await store.usage()).toEqual(truth)
  })

  describe('as Go leaves it', () => {
    async function afterGo(secondsAfterLastBlock) {
      const path = await closedStore()
      mkdirSync(join(path, '.temp'))
      mkdirSync(join(path, 'EW'), { recursive: true })
      writeFileSync(join(path, 'EW/NEWX.data'), 'from Go')
      writeFileSync(cachePath(path), '{"diskUsage":777777,"accuracy":"initial-approximate"}\n')
      const time = Date.now() / 1000 + secondsAfterLastBlock
      utimesSync(cachePath(path), time, time)
      return path
    }

    it('is measured again, since it may go back to a Kubo that was killed', async () => {
      const { store, path } = await opened({}, await afterGo(5))
      expect(await store.usage()).toEqual(onDisk(path))
    })

    it('gives the size of a store too large to measure quickly, unless a block is newer than it', async () => {
      const sizeAfterGo = async (seconds) =>
        (await opened({ recountTimeout: 0 }, await afterGo(seconds))).store.diskUsage()
      expect(await sizeAfterGo(5)).toBe(777777)
      expect(await sizeAfterGo(-5)).toBeLessThan(200_000)
    })
  })

  it('is trusted for unflushed writes only until the machine restarts', async () => {
    const path = await closedStore(20, { sync: false })
    const saved = cacheOf(path)
    writeFileSync(cachePath(path), JSON.stringify({ ...saved, objects: 999 }))
    const { store } = await opened({}, path)
    expect((await store.usage()).objects).toBe(999)
    await fill(store, '/A')
    await store.close()
    const carried = cacheOf(path)
    writeFileSync(
      cachePath(path),
      JSON.stringify({ ...carried, unflushedBoot: carried.unflushedBoot - 3600 }),
    )
    await store.open()
    expect(await store.usage()).toEqual(onDisk(path))
  })

  it('loses the mark of unflushed writes after sync()', async () => {
    const { store, path } = await opened({ sync: false })
    await fill(store, '/A')
    await store.sync()
    await store.close()
    expect(cacheOf(path)).not.toHaveProperty('unflushedBoot')
  })
})

it.each([1, 7, 40])(
  'after a kill at acknowledgement %i, has every write, no leftover and right figures',
  async (count) => {
    const path = tempFolder()
    const writer = startScript(
      `import { FlatfsDatastore } from '@stowage/datastore-flatfs'
     import { Key } from '@stowage/interface-datastore'
     const store = new FlatfsDatastore(process.argv[1])
     await store.open()
     let next = 0
     await Promise.all(Array.from({ length: 8 }, async () => {
       for (;;) console.log(String(await store.put(new Key('K' + next++), new Uint8Array(20000).fill(7))))
     }))`,
      path,
    )
    const acknowledged = []
    while (acknowledged.length < count) acknowledged.push(await writer.nextLine())
    await writer.kill()
    writeFileSync(join(path, '.temp/temp-123'), 'left by Go')

    const { store } = await opened({}, path)
    expect(await keysOf(store)).toEqual(expect.arrayContaining(acknowledged))
    for await (const { value } of store.query({})) expect(Buffer.alloc(20000, 7).equals(value)).toBe(true)
    expect(filesIn(join(path, '.temp'))).toEqual([])
    expect(await store.usage()).toEqual(onDisk(path))
  },
)
