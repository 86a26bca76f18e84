import { readdirSync, readFileSync, renameSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { PebbleReader } from '@stowage/datastore-readers'
import { describe, expect, it, onTestFinished } from 'vitest'
import { Folder } from '../packages/datastore-readers/src/frame/folder.js'
import { PebbleLog } from '../packages/datastore-readers/src/pebble/pebble-log.js'
import { PebbleTable } from '../packages/datastore-readers/src/pebble/pebble-table.js'
import { all, block, bytes, key, text } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { describeWithEngines, Engine } from './engines.js'
import { describeWithKubo, Kubo } from './kubo.js'

// What only pebble has. engines.test.ts compares the reader with a model at each format version.

const DAMAGED = { cause: { code: 'LEVEL_CORRUPTION' } }
const nameOf = (n) => `/${String(n).padStart(4, '0')}`
const numbered = (count, fill = 'v') => upTo(count).map((n) => [nameOf(n), `${n}`.padEnd(200, fill)])
const encoded = (pairs) => pairs.map(([name, value]) => [name, bytes(value)])
const filesLike = (path, pattern) =>
  readdirSync(path)
    .filter((name) => pattern.test(name))
    .sort()
    .map((name) => join(path, name))
const newestLog = (path) => filesLike(path, /\.log$/).at(-1)

/** All entries, or else the error. */
async function outcomeAt(path) {
  const reader = new PebbleReader(path)
  try {
    await reader.open()
    const entries = await all(reader.query())
    await reader.check()
    return entries.map(({ key, value }) => [`${key}`, text(value)])
  } catch (error) {
    return error
  } finally {
    await reader.close()
  }
}

async function putEach(engine, pairs) {
  for (const [name, value] of encoded(pairs)) {
    await engine.put(name, value)
    await engine.sync()
  }
}

function change(file, alter) {
  const contents = readFileSync(file)
  alter(contents)
  writeFileSync(file, contents)
}

const flip = (file, at) =>
  change(file, (contents) => {
    contents[at] ^= 1 << (at % 8)
  })

function folderAt(path) {
  const folder = new Folder(path, 4)
  onTestFinished(() => folder.close())
  return folder
}

/** Every row of a table, hidden ones too, and whether its value lay elsewhere. */
async function rowsOf(file) {
  const contents = readFileSync(file)
  const number = Number(/(\d+)\.sst$/.exec(file)[1])
  const table = new PebbleTable(folderAt(dirname(file)), { number, size: contents.length })
  const under = (block) =>
    block.lastKeys
      ? block.starts.flatMap((start, at) => under(block.decode(contents.subarray(start, block.ends[at]), at)))
      : block.keys.map((name, at) => [name, block.valueAt(at)])
  await table.check()
  const rows = under(await table.open())
  return Promise.all(
    rows.map(async ([name, value]) => [name, text(value.read ? await value.read() : value), 'read' in value]),
  )
}

describeWithEngines('PebbleReader', () => {
  // Rows without and with the mark of a hidden row, and columns.
  describe.each([13, 18, 24])('at format %i', (format) => {
    it('gives the newest value where a snapshot has kept older ones in value blocks', async () => {
      const engine = await Engine.open('pebble', { format, option: 'value-blocks' })
      const versions = ['a', 'b', 'c'].map((fill) => numbered(30, fill))
      for (const pairs of versions) {
        await engine.batch(encoded(pairs))
        await engine.call('snapshot')
      }
      await engine.flush()
      await engine.compact()
      await engine.sync()
      expect(await outcomeAt(engine.path)).toEqual(versions[2])

      await engine.kill()
      const rows = (await Promise.all(filesLike(engine.path, /\.sst$/).map(rowsOf))).flat()
      const hidden = rows
        .filter(([, , isElsewhere]) => isElsewhere)
        .map(([name, value]) => `${name},${value}`)
      expect(new Set(hidden)).toEqual(new Set([...versions[0], ...versions[1]].map(String)))
    })

    it('reads every kind of delete, and a put over one, from a log and from a table with a filter', async () => {
      const engine = await Engine.open('pebble', { format, option: 'filters' })
      const pairs = numbered(4)
      await engine.batch(encoded(pairs))
      await engine.flush()
      await engine.call('singleDelete', { key: nameOf(0) })
      await (format >= 15 ? engine.call('deleteSized', { key: nameOf(1) }) : engine.delete(nameOf(1)))
      await engine.delete(nameOf(2))
      await putEach(engine, [[nameOf(2), 'again']])
      const expected = [[nameOf(2), 'again'], pairs[3]]
      expect(await outcomeAt(engine.path)).toEqual(expected)
      await engine.flush()
      expect(await outcomeAt(engine.path)).toEqual(expected)
    })

    it.each([
      ['log', /\.log$/],
      ['table', /\.sst$/],
      ['manifest', /^MANIFEST/],
    ])('finds one changed bit anywhere in the %s, or is not misled by it', async (_, pattern) => {
      const engine = await Engine.open('pebble', { format })
      const pairs = upTo(5).map((n) => [nameOf(n), `value ${n}`])
      await engine.batch(encoded(pairs.slice(0, 3)))
      await engine.flush()
      await putEach(engine, pairs.slice(3))
      await engine.kill()
      const file = filesLike(engine.path, pattern).at(-1)
      const { size } = statSync(file)
      // Every byte of a short file, and of a table's footer.
      for (const at of thinned(
        upTo(size).filter((at) => at >= size - 120 || at % 11 === 0),
        7,
      )) {
        flip(file, at)
        const outcome = await outcomeAt(engine.path)
        if (Array.isArray(outcome)) expect(outcome, `byte ${at}`).toEqual(pairs)
        else expect(outcome, `byte ${at}`).toMatchObject(DAMAGED)
        flip(file, at)
      }
    })
  })

  it.each(upTo(8))(
    'reads a table of version %i, and is not misled by another in its footer',
    async (version) => {
      const engine = await Engine.open('pebble')
      const file = join(tempFolder(), '000001.sst')
      // Values that begin with a zero look as if they had a prefix. In one table, all do.
      const pairs = numbered(100).map(([name, value], n) => [
        name,
        n < (version === 1 ? 100 : 50) ? `\0${value}` : value,
      ])
      await engine.call('writeTable', { to: file, format: version, entries: encoded(pairs) })
      const expected = pairs.map((pair) => [...pair, false])
      expect(await rowsOf(file)).toEqual(expected)
      for (const other of upTo(8)) {
        change(file, (contents) => contents.writeUInt32LE(other, contents.length - 12))
        const outcome = await rowsOf(file).catch((error) => error)
        if (Array.isArray(outcome)) expect(outcome, `as version ${other}`).toEqual(expected)
      }
    },
  )

  it('reads the tables of a store without a log', async () => {
    const engine = await Engine.open('pebble', { option: 'no-wal' })
    await engine.batch(encoded(numbered(3)))
    await engine.flush()
    expect(await outcomeAt(engine.path)).toEqual(numbered(3))
  })

  describe('a log', () => {
    /** Pebble begins its first log before it takes up the format, so only later ones say what has been flushed. */
    async function withSecondLog(options) {
      const engine = await Engine.open('pebble', options)
      await engine.reopen()
      return engine
    }

    async function killedAfter(pairs, options) {
      const engine = await withSecondLog(options)
      await putEach(engine, pairs)
      await engine.kill()
      return engine.path
    }

    it('that is cut anywhere gives the writes before the cut', async () => {
      const pairs = numbered(3)
      const path = await killedAfter(pairs)
      const contents = readFileSync(newestLog(path))
      const ends = pairs.map(([, value]) => contents.indexOf(value) + value.length)
      for (const length of thinned(
        upTo(contents.length).filter((n) => n % 3 === 0),
        9,
      ).reverse()) {
        truncateSync(newestLog(path), length)
        expect(await outcomeAt(path), `at ${length}`).toEqual(pairs.filter((_, at) => ends[at] <= length))
      }
    })

    it.each([19, 24])('with a gap in what was flushed is damaged, at format %i', async (format) => {
      const path = await killedAfter(numbered(10), { format })
      change(newestLog(path), (contents) => contents.fill(0, 512, 1024))
      expect(await outcomeAt(path)).toMatchObject(DAMAGED)
    })

    it('with a gap in what was not flushed gives what pebble recovers', async () => {
      const engine = await withSecondLog()
      for (const [name, value] of encoded(numbered(10))) await engine.put(name, value)
      await engine.sync()
      await engine.kill()
      change(newestLog(engine.path), (contents) => contents.fill(0, 512, 1024))
      const recovered = [...(await Engine.dumpOfCopy('pebble', engine.path))]
      expect(recovered).toHaveLength(2)
      expect(await outcomeAt(engine.path)).toEqual(recovered.map(([name, value]) => [name, text(value)]))
    })

    it.each([19, 24])('that is written over an old one is followed, at format %i', async (format) => {
      const engine = await Engine.open('pebble', { format, tiny: false })
      const pairs = numbered(400)
      await engine.batch(encoded(pairs))
      const { ino } = statSync(newestLog(engine.path))
      const oldName = basename(newestLog(engine.path))
      const open = folderAt(engine.path)
      await open.peek(oldName, 0, 1)
      await engine.flush()
      while (statSync(newestLog(engine.path)).ino !== ino) await engine.flush()

      const reader = new PebbleReader(engine.path)
      await reader.open()
      onTestFinished(() => reader.close())
      for (const [name] of pairs.slice(0, 40)) {
        const value = name.repeat(400)
        await putEach(engine, [[name, value]])
        expect(text(await reader.get(key(name)))).toBe(value)
      }
      // A look that had opened the file under its old name must not take it for an empty log.
      await expect(new PebbleLog(open, oldName).readNew()).rejects.toThrow(`${oldName} is missing`)
    })

    it('that is missing is noticed when a later one has been begun, and the manifest is newer', async () => {
      const engine = await Engine.open('pebble')
      const newest = (pattern) => Number(/\d+/.exec(basename(filesLike(engine.path, pattern).at(-1))))
      do {
        await engine.put(nameOf(0), bytes('a'))
        await engine.flush()
      } while (newest(/^MANIFEST/) < newest(/\.log$/))
      await putEach(engine, numbered(3))
      await engine.kill()
      renameSync(newestLog(engine.path), join(engine.path, '009999.log'))
      expect(await outcomeAt(engine.path)).toMatchObject(DAMAGED)
    })

    it('that is missing is noticed', async () => {
      const engine = await Engine.open('pebble')
      await putEach(engine, numbered(2))
      await engine.flush()
      await putEach(engine, numbered(3))
      await engine.kill()
      rmSync(newestLog(engine.path))
      expect(await outcomeAt(engine.path)).toMatchObject(DAMAGED)
    })
  })

  describe('refuses by name', () => {
    const refusal = (feature) => ({
      name: 'NotSupportedError',
      message: expect.stringContaining(`uses ${feature},`),
    })
    const range = { from: nameOf(3), to: nameOf(5), value: bytes('x') }

    async function withTable(options) {
      const engine = await Engine.open('pebble', { tiny: false, option: 'no-compactions', ...options })
      await engine.batch(encoded(numbered(10)))
      await engine.flush()
      return engine
    }

    describe.each([18, 24])('at format %i', (format) => {
      it.each([
        ['Merge', 'merge', { key: nameOf(3), value: bytes('x') }],
        ['range deletions', 'deleteRange', range],
        ['range keys', 'rangeKeySet', range],
      ])('%s, in a log and in a table', async (feature, call, fields) => {
        const engine = await withTable({ format })
        // It keeps a compaction from resolving the write.
        await engine.call('snapshot')
        await engine.call(call, fields)
        expect(await outcomeAt(engine.path)).toMatchObject(refusal(feature))
        await engine.flush()
        expect(await outcomeAt(engine.path)).toMatchObject(refusal(feature))
      })

      it('ingested tables', async () => {
        const engine = await withTable({ format })
        await engine.call('ingest', { entries: encoded([[nameOf(3), 'ingested']]) })
        expect(await outcomeAt(engine.path)).toMatchObject(refusal('ingested tables'))
      })

      it('virtual tables, until they are compacted', async () => {
        const engine = await withTable({ format })
        await engine.call('excise', range)
        expect(await outcomeAt(engine.path)).toMatchObject(refusal('virtual tables'))
        await engine.batch(encoded(numbered(10, 'w')))
        await engine.compact()
        expect(await outcomeAt(engine.path)).toEqual(numbered(10, 'w'))
      })
    })

    it.each([
      ['zstd compression', 'zstd'],
      ['MinLZ compression', 'minlz'],
      ['blob files', 'blobs'],
      ['a separate WAL folder', 'wal-folder'],
      ['WAL failover', 'wal-failover'],
      ['the comparer "other"', 'comparer'],
      ['the key schema "other"', 'key-schema'],
    ])('%s', async (feature, option) => {
      expect(await outcomeAt((await withTable({ option })).path)).toMatchObject(refusal(feature))
    })

    it.each([0, 25])('the format major version %i', async (version) => {
      const engine = await withTable()
      await engine.close()
      const [marker] = filesLike(engine.path, /^marker\.format-version/)
      renameSync(marker, marker.replace(/024$/, `0${version}`))
      expect(await outcomeAt(engine.path)).toMatchObject(refusal(`the format major version ${version}`))
    })
  })
})

describeWithKubo('PebbleReader, on a repo of Kubo', () => {
  it('has the blocks that Kubo lists, beside its daemon and after it', async () => {
    const kubo = await Kubo.init('pebbleds')
    const path = join(kubo.path, 'pebbleds')
    const reader = new PebbleReader(path)
    await reader.open()
    onTestFinished(() => reader.close())
    const fileOf = (seed) => {
      const file = join(tempFolder(), 'file')
      writeFileSync(file, Buffer.concat(upTo(40_000).map((n) => block(`${seed} ${n}`).cid.multihash.digest)))
      return file
    }
    const expectBlocks = async (refs) => {
      const found = await all(reader.query({ prefix: '/blocks/' }))
      expect(found.map(({ value }) => `${block(value).cid}`).sort()).toEqual(refs.trim().split('\n').sort())
      await reader.check()
    }

    await kubo.text('add', '--chunker=size-1000', fileOf('offline'))
    const daemon = await kubo.daemon()
    // Together they fill more than one memtable.
    for (const seed of upTo(4)) {
      await kubo.text('add', `--chunker=size-${1000 * 5 ** seed}`, fileOf(seed))
      await expectBlocks(await kubo.text('refs', 'local'))
    }
    await daemon.kill()
    await expectBlocks(await kubo.text('refs', 'local'))
  })
})
