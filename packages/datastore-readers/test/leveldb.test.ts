import { copyFileSync, readdirSync, readFileSync, readlinkSync, renameSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { byKeyDescending } from '@stowage/datastore-core'
import { Level } from 'level'
import { describe, expect, it } from 'vitest'
import { snapshot, tempFolder } from '../../../testing/folders.js'
import { runScript, startScript } from '../../../testing/processes.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { LevelDbReader } from '../src/index.js'
import {
  entriesOf,
  filesLike,
  keyOf,
  numbered,
  opened,
  readerOf,
  textOf,
  write,
  writerOf,
} from './leveldb-folders.js'

const sorted = (model) => [...model].sort(([a], [b]) => (a < b ? -1 : 1))

async function closedWith(entries) {
  const path = tempFolder()
  const writer = await writerOf(path)
  await write(writer, entries.slice(1))
  await writer.flush()
  await write(writer, entries.slice(0, 1))
  await writer.close()
  return path
}

describe('beside a writer in this process', () => {
  it.each(thinned(upTo(9), 9))('answers as a map does, after every write (seed %i)', async (seed) => {
    const random = seededRandom(seed)
    const below = (count) => Math.floor(random() * count)
    const anyName = () => `/${['a', 'a/b', 'b\xff', '\0'][below(4)]}/${below(100)}`
    const path = tempFolder()
    const writer = await writerOf(path, { compression: seed % 2 === 0, blockSize: 1024 })
    const reader = await readerOf(path, { maxOpenFiles: [64, 1, 3][seed % 3] })
    const model = new Map()
    for (const step of thinned(upTo(60), 4)) {
      // A value of 70,000 bytes spans three blocks of a log.
      const anyText = () => `${random()}`.repeat(4000).slice(0, below(30) ? [0, 20, 600][below(3)] : 70_000)
      const writes = upTo(1 + below(40)).map(() => [anyName(), below(4) ? anyText() : undefined])
      await write(writer, writes)
      for (const [name, text] of writes) text === undefined ? model.delete(name) : model.set(name, text)
      if (step % 13 === 12) await writer.compact()
      if (step % 17 === 16) await writer.close().then(() => writer.open())

      const names = [...writes.map(([name]) => name), anyName()]
      expect(await Promise.all(names.map((name) => reader.has(keyOf(name))))).toEqual(
        names.map((name) => model.has(name)),
      )
      const present = names.filter((name) => model.has(name))
      const texts = []
      for await (const { value } of reader.getMany(present.map(keyOf))) texts.push(textOf(value))
      expect(texts).toEqual(present.map((name) => model.get(name)))
      for (const name of present.slice(0, 2))
        expect(await reader.getSize(keyOf(name))).toBe(model.get(name).length)

      const [gte, lt] = [anyName(), anyName()].sort()
      const range = { gte: keyOf(gte), lt: keyOf(lt) }
      const inRange = sorted(model).filter(([name]) => name >= gte && name < lt)
      expect(await entriesOf(reader, { range })).toEqual(inRange)
      expect(await entriesOf(reader, { range, orders: [byKeyDescending], limit: 30 })).toEqual(
        inRange.reverse().slice(0, 30),
      )
    }
    expect(await entriesOf(reader)).toEqual(sorted(model))
    await reader.check()
  })

  it.each([
    ['ascending', []],
    ['descending', [byKeyDescending]],
  ])('goes on %s when a compaction removes the tables of a query', async (order, orders) => {
    const path = tempFolder()
    const writer = await writerOf(path)
    const entries = numbered(2500)
    await write(writer, entries)
    await writer.flush()
    const reader = await readerOf(path)
    const names = []
    for await (const key of reader.queryKeys({ orders })) {
      if (names.push(key.toString()) % 1200 !== 1) continue
      const before = filesLike(path, /ldb$/)
      await write(writer, entries)
      await writer.compact()
      expect(filesLike(path, /ldb$/).filter((file) => before.includes(file))).toEqual([])
      // This call closes the removed files, which the query could otherwise go on reading.
      await reader.has(key)
    }
    const expected = entries.map(([name]) => name)
    expect(names).toEqual(order === 'ascending' ? expected : expected.reverse())
  })

  it('gives the newest of the versions that a snapshot has kept across blocks', async () => {
    const path = tempFolder()
    const db = new Level(path, { blockSize: 1024, compression: false })
    await db.open()
    const snapshots = []
    for (const version of upTo(10)) {
      await db.batch(['/a', '/b'].map((key) => ({ type: 'put', key, value: `${version}`.repeat(700) })))
      snapshots.push(db.snapshot())
    }
    await db.del('/b')
    await db.compactRange('!', '~')
    await db.close()
    const reader = await readerOf(path)
    const newest = [['/a', '9'.repeat(700)]]
    expect(await entriesOf(reader)).toEqual(newest)
    expect(await entriesOf(reader, { orders: [byKeyDescending] })).toEqual(newest)
    expect(textOf(await reader.get(keyOf('/a')))).toBe(newest[0][1])
    expect(await reader.has(keyOf('/b'))).toBe(false)
  })

  it('sees a new log after the folder has long been still', async () => {
    const path = tempFolder()
    const writer = await writerOf(path)
    const reader = await readerOf(path)
    await new Promise((resolve) => setTimeout(resolve, 80))
    expect(await entriesOf(reader)).toEqual([])
    await writer.flush()
    await write(writer, [['/a', 'new']])
    expect(await entriesOf(reader)).toEqual([['/a', 'new']])
  })
})

it('sees every acknowledged write of another process, which flushes, compacts and reopens', async () => {
  const path = tempFolder()
  const rounds = thinned(upTo(100), 17).length
  const lastRound = join(tempFolder(), 'round')
  writeFileSync(lastRound, '')
  // Each round rewrites a tenth of 500 keys with its own number.
  const writer = startScript(
    `import { LevelDatastore } from '@stowage/datastore-level'
    import { Key } from '@stowage/interface-datastore'
    import { Level } from 'level'
    import { writeFileSync } from 'node:fs'
    const store = new LevelDatastore(new Level(process.argv[1], { writeBufferSize: 65536 }), { sync: false })
    await store.open()
    for (let round = 0; ; round++) {
      const batch = store.batch()
      for (let at = round % 10; at < 500; at += 10)
        batch.put(new Key('/' + String(at).padStart(6, '0')), Buffer.from(String(round).padEnd(700)))
      await batch.commit()
      writeFileSync(process.argv[2], String(round).padEnd(12), { flag: 'r+' })
      if (round === 9) console.log('filled')
      if (round % 30 === 14) await store.close().then(() => store.open())
    }`,
    path,
    lastRound,
  )
  await writer.nextLine()
  const reader = await readerOf(path, { maxOpenFiles: 4 })
  // Read twice, since one read can meet a write halfway.
  const acknowledged = () => Math.min(...upTo(2).map(() => Number(readFileSync(lastRound, 'latin1'))))
  const manifests = new Set()
  for (let count = 0; count < rounds || manifests.size < 2; count++) {
    manifests.add(readFileSync(join(path, 'CURRENT'), 'latin1'))
    const before = acknowledged()
    const entries = await entriesOf(reader)
    expect(entries.map(([name]) => name)).toEqual(numbered(500).map(([name]) => name))
    expect(
      entries.filter(([, text], at) => Number(text) <= before - 10 || Number(text) % 10 !== at % 10),
    ).toEqual([])
    const last = acknowledged()
    expect(Number(textOf(await reader.get(keyOf(`/00000${last % 10}`))))).toBeGreaterThanOrEqual(last)
    if (count % 10 === 0) await reader.check()
    if (count % 10 === 5) await reader.close().then(() => reader.open())
  }
  await writer.kill()
})

describe('the folder', () => {
  it('is left as it was, and a write is refused', async () => {
    const path = await closedWith(numbered(50))
    const before = snapshot(path)
    const reader = await readerOf(path)
    expect(await entriesOf(reader)).toEqual(numbered(50))
    await reader.check()
    expect(await reader.diskUsage()).toBeGreaterThan(500)
    expect(reader.storageFolders()).toEqual([{ path, format: 'levelds' }])
    await expect(reader.put(keyOf('/a'), new Uint8Array(1))).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
    await expect(reader.delete(keyOf('/000001'))).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
    await reader.close()
    expect(snapshot(path)).toEqual(before)
  })

  it.runIf(process.platform === 'linux').each([1, 5])(
    'has at most %i files open, and none after close',
    async (maxOpenFiles) => {
      const path = tempFolder()
      const writer = await writerOf(path)
      for (const table of upTo(12)) await write(writer, numbered(4, 'value', 4 * table)).then(writer.flush)
      await writer.close()
      expect(filesLike(path, /ldb$/).length).toBeGreaterThan(10)
      const openFiles = () =>
        readdirSync('/proc/self/fd').filter((fd) => {
          try {
            return readlinkSync(`/proc/self/fd/${fd}`).startsWith(`${path}/`)
          } catch {
            return false
          }
        }).length
      const reader = await readerOf(path, { maxOpenFiles })
      let isDone = false
      const gets = numbered(48).map(([name]) => reader.get(keyOf(name)))
      const work = Promise.all([entriesOf(reader), reader.check(), ...gets]).finally(() => {
        isDone = true
      })
      const counts = []
      while (!isDone) await new Promise((resolve) => setImmediate(resolve, counts.push(openFiles())))
      const most = Math.max(...counts)
      expect((await work)[0]).toEqual(numbered(48))
      expect(most).toBeLessThanOrEqual(maxOpenFiles)
      expect(most).toBeGreaterThan(0)
      await reader.close()
      expect(openFiles()).toBe(0)
    },
  )

  it.each([
    ['is missing', () => join(tempFolder(), 'none')],
    ['is empty', () => tempFolder()],
  ])('fails to open with ENOENT if it %s', async (_, make) => {
    await expect(new LevelDbReader(make()).open()).rejects.toMatchObject({
      code: 'ERR_OPEN_FAILED',
      cause: { code: 'ENOENT' },
    })
  })

  it('is not mixed up with another that takes its place', async () => {
    const [path, other] = [await closedWith(numbered(5, 'old')), await closedWith(numbered(5, 'new'))]
    const reader = await readerOf(path)
    renameSync(path, join(tempFolder(), 'old'))
    renameSync(other, path)
    await expect(entriesOf(reader)).rejects.toThrow(/another folder has taken its place/)
    await reader.close()
    expect(await entriesOf(await opened(reader))).toEqual(numbered(5, 'new'))
  })

  it('may hold names that no key has, and tables that end in .sst', async () => {
    const path = tempFolder()
    const db = new Level(path)
    await db.batch(['/', '/a', '/a/', 'b'].map((key) => ({ type: 'put', key, value: 'x' })))
    await db.compactRange('!', '~')
    await db.close()
    for (const table of filesLike(path, /ldb$/)) renameSync(table, table.replace(/ldb$/, 'sst'))
    expect(await entriesOf(await readerOf(path))).toEqual([
      ['/', 'x'],
      ['/a', 'x'],
    ])
  })
})

describe("goleveldb's CURRENT", () => {
  const HALFWAY = {
    'a pending one that names a newer manifest': (path, manifest) => {
      copyFileSync(join(path, manifest), join(path, 'MANIFEST-000900'))
      writeFileSync(join(path, manifest), '')
      writeFileSync(join(path, 'CURRENT.900'), 'MANIFEST-000900\n')
    },
    'a pending one that names an older manifest': (path) => {
      writeFileSync(join(path, 'MANIFEST-000001'), '')
      writeFileSync(join(path, 'CURRENT.1'), 'MANIFEST-000001\n')
    },
    'a pending one that is half written': (path) => {
      writeFileSync(join(path, 'MANIFEST-000900'), '')
      writeFileSync(join(path, 'CURRENT.900'), 'MANIFEST-000900')
    },
    'only its backup': (path) => renameSync(join(path, 'CURRENT'), join(path, 'CURRENT.bak')),
    'a backup of one that is emptied': (path) => {
      copyFileSync(join(path, 'CURRENT'), join(path, 'CURRENT.bak'))
      writeFileSync(join(path, 'CURRENT'), '')
    },
  }
  it.each(Object.keys(HALFWAY))('is understood with %s', async (state) => {
    const path = await closedWith(numbered(5))
    HALFWAY[state](path, basename(filesLike(path, /^MANIFEST/)[0]))
    expect(await entriesOf(await readerOf(path))).toEqual(numbered(5))
  })
})

it("gives values that are the caller's own", async () => {
  const reader = await readerOf(await closedWith(numbered(2)))
  for (const [name] of numbered(2)) (await reader.get(keyOf(name))).fill(0)
  for await (const { value } of reader.query()) value.fill(0)
  expect(await entriesOf(reader)).toEqual(numbered(2))
})

it.each([[''], ['x', { maxOpenFiles: 0 }], ['x', { maxOpenFiles: 1.5 }], ['x', { sync: true }]])(
  'refuses the arguments %j, %j',
  (path, options) => {
    expect(() => new LevelDbReader(path, options)).toThrow(
      expect.objectContaining({ code: 'ERR_INVALID_PARAMETERS' }),
    )
  },
)

it('loads no native code', async () => {
  const { stdout } = await runScript(
    `import { LevelDbReader } from '@stowage/datastore-readers'
    const reader = new LevelDbReader(process.argv[1])
    await reader.open()
    await reader.check()
    console.log(process.report.getReport().sharedObjects.filter((name) => name.endsWith('.node')))`,
    await closedWith(numbered(2)),
  )
  expect(stdout).toBe('[]\n')
})
