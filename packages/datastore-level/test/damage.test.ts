import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MountDatastore, NamespaceDatastore } from '@stowage/datastore-core'
import { describe, expect, it } from 'vitest'
import { all, fill, key, keysOf } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { LevelDatastore } from '../src/index.js'
import { change, closedWith, copyOf, FILES, fileLike, HARMS } from './harms.js'
import { numbered, opened } from './stores.js'

const CORRUPT = { cause: { code: 'LEVEL_CORRUPTION' } }

describe('a damaged LevelDB', () => {
  for (const [kind, pattern] of Object.entries(FILES)) {
    it.each(Object.keys(HARMS))(
      `loses no key unnoticed when, after a close, its ${kind} is %s`,
      async (harm) => {
        const keys = numbered(2000)
        const path = await closedWith(keys)
        HARMS[harm](fileLike(path, pattern))
        const store = new LevelDatastore(path)
        // Closing has left nothing in the log.
        if (kind === 'log' && harm !== 'missing')
          return expect(await keysOf(await opened(store))).toEqual(keys)
        const tables = () => readdirSync(path).filter((name) => FILES.table.test(name))
        const before = tables()
        for (const _ of ['first', 'again'])
          await expect(store.open()).rejects.toMatchObject({
            ...CORRUPT,
            code: 'ERR_OPEN_FAILED',
            message: expect.stringContaining(`${path} is damaged`),
          })
        expect(tables()).toEqual(before)
      },
    )
  }

  it('is refused when nothing but its manifest is left', async () => {
    const path = await closedWith(['/a'])
    for (const pattern of [FILES.CURRENT, FILES.table, FILES.log]) rmSync(fileLike(path, pattern))
    await expect(new LevelDatastore(path).open()).rejects.toThrow(/is damaged/)
  })

  it('is refused for one changed bit in any block of a table, and the way out that it names works', async () => {
    const path = await closedWith(numbered(2000))
    const store = await fill(await opened(new LevelDatastore(path)), '/later')
    const table = fileLike(path, FILES.table)
    await store.close()
    const sound = readFileSync(table)
    // The last 48 bytes are the footer, which is mostly padding.
    for (let at = sound.length - 49; at >= 0; at -= 199) {
      writeFileSync(table, sound.with(at, sound[at] ^ 1))
      await expect(store.open()).rejects.toThrow(/the table \d+.ldb is cut short or altered/)
    }
    await LevelDatastore.salvage(path)
    expect(await keysOf(await opened(store))).toContain('/later')
  })

  it('fails reads of a table that has gone since it opened, also in a query that stops early', async () => {
    const path = await closedWith(['/a'])
    const table = fileLike(path, FILES.table)
    const store = await fill(await opened(new LevelDatastore(path)), '/b', '/c')
    rmSync(table)
    await expect(store.get(key('/a'))).rejects.toMatchObject({ code: 'ERR_GET_FAILED' })
    await expect(store.has(key('/a'))).rejects.toMatchObject({ code: 'ERR_HAS_FAILED' })
    await expect(all(store.getMany([key('/b'), key('/a')]))).rejects.toMatchObject({ code: 'ERR_GET_FAILED' })
    await fill(store, ...numbered(1500).map((name) => `/d${name}`))
    for (const query of [{}, { limit: 1 }, { limit: 1, filters: [() => true] }])
      await expect(keysOf(store, query)).rejects.toMatchObject({ code: 'ERR_OPERATION_FAILED' })
  })

  it.each(['missing', 'halved', 'zeroed'])(
    'is the cause of each failure, through wrappers, once a table is %s',
    async (harm) => {
      const path = await closedWith(['/in/a'])
      const level = new LevelDatastore(path)
      const store = await opened(
        new MountDatastore([{ prefix: key('/'), datastore: new NamespaceDatastore(level, key('/in')) }]),
      )
      HARMS[harm](fileLike(path, FILES.table))
      await expect(store.get(key('/a'))).rejects.toMatchObject({ ...CORRUPT, code: 'ERR_GET_FAILED' })
      await expect(store.has(key('/a'))).rejects.toMatchObject({ ...CORRUPT, code: 'ERR_HAS_FAILED' })
      await expect(all(store.getMany([key('/a')]))).rejects.toMatchObject({
        ...CORRUPT,
        code: 'ERR_GET_FAILED',
      })
      for (const call of [() => keysOf(store), () => store.check(), () => store.collectGarbage()])
        await expect(call()).rejects.toMatchObject({ ...CORRUPT, code: 'ERR_OPERATION_FAILED' })
      await store.close()
      await expect(store.open()).rejects.toMatchObject({ ...CORRUPT, code: 'ERR_OPEN_FAILED' })
    },
  )

  it.each([
    ['CURRENT is missing', (path) => rmSync(join(path, 'CURRENT'))],
    ['the manifest is missing', (path, manifest) => rmSync(join(path, manifest))],
    ['the manifest is cut short', (path, manifest) => truncateSync(join(path, manifest), 10)],
  ])('never opens as empty when %s, and the repair that it names works', async (_, damage) => {
    const path = tempFolder()
    const store = await fill(await opened(new LevelDatastore(path)), '/a', '/b')
    await store.close()
    damage(
      path,
      readdirSync(path).find((name) => name.startsWith('MANIFEST')),
    )
    await expect(store.open()).rejects.toThrow(`LevelDatastore.salvage(${JSON.stringify(path)})`)
    await LevelDatastore.salvage(path)
    expect(await keysOf(await opened(store))).toEqual(['/a', '/b'])
  })

  it('has all of its keys or refuses to open, wherever its manifest is cut', async () => {
    const sound = tempFolder()
    const store = await fill(await opened(new LevelDatastore(sound)), '/a', '/b')
    await store.collectGarbage()
    await store.close()
    const manifest = readdirSync(sound).find((name) => name.startsWith('MANIFEST'))
    const outcomes = new Set()
    const { size } = statSync(join(sound, manifest))
    for (const length of [...thinned(upTo(size), 10), size]) {
      const path = copyOf(sound)
      truncateSync(join(path, manifest), length)
      const copy = new LevelDatastore(path, { sync: false })
      outcomes.add(
        await copy.open().then(
          async () => `${await keysOf(copy)}`,
          ({ message }) => /is damaged/.exec(message)?.[0],
        ),
      )
      await copy.close()
      expect(readdirSync(path).filter((name) => name.endsWith('.ldb'))).not.toEqual([])
    }
    expect([...outcomes].sort()).toEqual(['/a,/b', 'is damaged'])
  })

  it("drops a log's damaged record, and keeps no altered value, in the way that the error advises", async () => {
    const running = tempFolder()
    const writer = await opened(new LevelDatastore(running))
    const value = new Uint8Array(1000).fill(65)
    for (const name of numbered(100)) await writer.put(key(name), value)
    const path = copyOf(running)
    change(fileLike(path, FILES.log), (data) => data.with(3000, 66))
    const store = new LevelDatastore(path)
    await expect(store.open()).rejects.toThrow(/LevelDatastore.salvage/)
    await LevelDatastore.salvage(path)
    const values = (await all((await opened(store)).query({}))).map((pair) => pair.value)
    expect(values).toEqual(Array(99).fill(value))
  })

  it('refuses a log that is missing or has a hole, and accepts one that a crash cut short', async () => {
    const running = tempFolder()
    const writer = await opened(new LevelDatastore(running))
    for (const name of ['/a', '/b', '/c'])
      await writer.put(key(name), new Uint8Array(name === '/c' ? 100_000 : 10))
    const path = copyOf(running)
    const store = new LevelDatastore(path)
    const log = join(
      path,
      readdirSync(path).find((name) => name.endsWith('.log')),
    )
    const sound = readFileSync(log)
    for (const at of [0, 4, 20]) {
      writeFileSync(log, sound.with(at, sound[at] ^ 1))
      await expect(store.open()).rejects.toThrow(/damaged record before sound ones/)
    }
    rmSync(log)
    await expect(store.open()).rejects.toThrow(/log that it names .* is missing/)
    writeFileSync(log, sound.subarray(0, -10))
    expect(await keysOf(await opened(store))).toEqual(['/a', '/b'])
  })
})

describe('check', () => {
  it('finds a changed bit that reads would not, which a compaction is then kept from hiding', async () => {
    const path = await closedWith([])
    const store = await opened(new LevelDatastore(path))
    await store.put(key('/large'), randomBytes(3_000_000))
    await store.collectGarbage()
    await store.check()
    change(fileLike(path, FILES.table), (data) => data.with(2_000_000, data[2_000_000] ^ 1))
    for (const method of ['check', 'collectGarbage', 'check'])
      await expect(store[method]()).rejects.toMatchObject(CORRUPT)
  })

  it('finds nothing beside writes and compactions', async () => {
    const store = await opened(new LevelDatastore(tempFolder(), { sync: false }))
    let writing = true
    const writer = async () => {
      for (let n = 0; n < 600; n++) await store.put(key(`/${n % 97}`), randomBytes(50_000))
      await store.collectGarbage()
      writing = false
    }
    const checker = async () => {
      while (writing) await expect(store.check()).resolves.toBeUndefined()
    }
    await Promise.all([writer(), checker()])
  })

  it('stops at its signal', async () => {
    const store = await opened(new LevelDatastore(await closedWith(['/a'])))
    const controller = new AbortController()
    const checking = store.check({ signal: controller.signal })
    controller.abort()
    await expect(checking).rejects.toMatchObject({ code: 'ERR_ABORTED' })
  })
})
