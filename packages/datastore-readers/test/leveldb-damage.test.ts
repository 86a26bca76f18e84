import {
  appendFileSync,
  cpSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { LevelDatastore } from '@stowage/datastore-level'
import { checksumOf } from '@stowage/datastore-level/internal'
import { describe, expect, it } from 'vitest'
import { tempFolder } from '../../../testing/folders.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { Damage, Retries } from '../src/frame/findings.js'
import { LevelDbReader } from '../src/index.js'
import { entriesOf, filesLike, keyOf, numbered, readerOf, write, writerOf } from './leveldb-folders.js'

const DAMAGED = { cause: { code: 'LEVEL_CORRUPTION' } }
const FILES = { CURRENT: /^CURRENT$/, manifest: /^MANIFEST/, table: /\.ldb$/, log: /\.log$/ }
const ENTRIES = numbered(12)

/** Ten entries in a table, and then two records in the log. */
async function database() {
  const path = tempFolder()
  const writer = await writerOf(path)
  await write(writer, ENTRIES.slice(0, 10))
  await writer.flush()
  for (const entry of ENTRIES.slice(10)) await write(writer, [entry])
  await writer.close()
  const files = Object.entries(FILES).map(([kind, pattern]) => [kind, filesLike(path, pattern)[0]])
  return { path, ...Object.fromEntries(files) }
}

/** All entries, or else the error. */
async function outcomeAt(path) {
  const reader = new LevelDbReader(path)
  try {
    await reader.open()
    const entries = await entriesOf(reader)
    await reader.check()
    return entries
  } catch (error) {
    return error
  } finally {
    await reader.close()
  }
}

function flip(file, at, bit = 0) {
  const bytes = readFileSync(file)
  bytes[at < 0 ? bytes.length + at : at] ^= 1 << bit
  writeFileSync(file, bytes)
}

/** A whole record of a log, from LevelDB's doc/log_format.md. */
function recordOf(...data) {
  const record = Buffer.from([0, 0, 0, 0, data.length, 0, 1, ...data])
  record.writeUInt32LE(checksumOf(record.subarray(6)))
  return record
}

describe('damage', () => {
  it.each(Object.keys(FILES))('is found for one changed bit anywhere in the %s', async (kind) => {
    const { path, [kind]: file } = await database()
    const { length } = readFileSync(file)
    for (const at of thinned(upTo(length), 29, 5)) {
      flip(file, at, at % 8)
      const outcome = await outcomeAt(path)
      // A table's footer is padded, and no checksum covers that.
      const isPadding = kind === 'table' && at >= length - 48 + 6 && at < length - 8
      if (isPadding && Array.isArray(outcome)) expect(outcome).toEqual(ENTRIES)
      else expect(outcome, `byte ${at}`).toMatchObject(DAMAGED)
      flip(file, at, at % 8)
    }
  })

  it.each(Object.keys(FILES))('keeps a database from opening whose %s is missing', async (kind) => {
    const { path, [kind]: file } = await database()
    rmSync(file)
    await expect(new LevelDbReader(path).open()).rejects.toMatchObject({
      code: 'ERR_OPEN_FAILED',
      ...DAMAGED,
    })
  })

  it.each(['manifest', 'table'])('is found wherever the %s is cut', async (kind) => {
    const { path, [kind]: file } = await database()
    for (const length of thinned(upTo(readFileSync(file).length), 37).reverse()) {
      truncateSync(file, length)
      expect(await outcomeAt(path), `at ${length}`).toMatchObject(DAMAGED)
    }
  })

  it('fails a get as a get, and names the table', async () => {
    const { path, table } = await database()
    flip(table, 3)
    await expect((await readerOf(path)).get(keyOf('/000001'))).rejects.toMatchObject({
      code: 'ERR_GET_FAILED',
      message: expect.stringMatching(/is damaged: in \d+\.ldb at byte 0, a block fails its checksum/),
      ...DAMAGED,
    })
  })

  it.each(['table', 'log', 'manifest'])(
    'is found by check in a %s that has been read before',
    async (kind) => {
      const { path, [kind]: file } = await database()
      const reader = await readerOf(path)
      await entriesOf(reader)
      flip(file, 20)
      await expect(reader.check()).rejects.toMatchObject({ code: 'ERR_OPERATION_FAILED', ...DAMAGED })
    },
  )

  it('ends a query only when it gets to the table', async () => {
    const path = tempFolder()
    const writer = await writerOf(path)
    for (const from of [0, 3]) await write(writer, numbered(3, 'value', from)).then(writer.flush)
    flip(filesLike(path, FILES.table)[1], 3)
    const keys = (await readerOf(path)).queryKeys()
    // The third key could have a newer version in the next table, so it is not given.
    for (const [name] of numbered(2)) expect(String((await keys.next()).value)).toBe(name)
    await expect(keys.next()).rejects.toMatchObject({ code: 'ERR_OPERATION_FAILED', ...DAMAGED })
  })

  it('is found in a large value that is read from the log again', async () => {
    const path = tempFolder()
    await write(await writerOf(path), [['/a', 'x'.repeat(40_000)]])
    const reader = await readerOf(path)
    flip(filesLike(path, FILES.log)[0], -1)
    await expect(reader.get(keyOf('/a'))).rejects.toMatchObject(DAMAGED)
  })

  it('is found in a log that has lost its end, if a newer log has writes', async () => {
    const { path, log } = await database()
    // As a kill during a flush leaves it: the put of /z, with the next sequence number, is in a second log.
    writeFileSync(
      join(path, '000099.log'),
      recordOf(13, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 2, 0x2f, 0x7a, 0),
    )
    expect(await outcomeAt(path)).toEqual([...ENTRIES, ['/z', '']])
    for (const length of [readFileSync(log).length - 1, 0]) {
      truncateSync(log, length)
      expect(await outcomeAt(path)).toMatchObject(DAMAGED)
    }
  })

  it('is found in zeros that a sound record follows', async () => {
    const { path, log } = await database()
    writeFileSync(log, Buffer.concat([Buffer.alloc(32_768), readFileSync(log)]))
    expect(await outcomeAt(path)).toMatchObject(DAMAGED)
  })

  it.each([
    ['fewer writes than it counts', [2, 0, 0, 0, 0, 1, 0x2f]],
    ['a value that passes its end', [1, 0, 0, 0, 1, 1, 0x2f, 0xff, 0xff, 0xff, 0x7f]],
    ['a write of an unknown kind', [1, 0, 0, 0, 7, 1, 0x2f]],
  ])('is found in a batch with a sound checksum and %s', async (_, rest) => {
    const { path, log } = await database()
    appendFileSync(log, recordOf(99, 0, 0, 0, 0, 0, 0, 0, ...rest))
    expect(await outcomeAt(path)).toMatchObject(DAMAGED)
  })

  it('in the last record of a log is mended by the salvage that the error advises', async () => {
    const { path, log } = await database()
    flip(log, -1)
    expect((await outcomeAt(path)).message).toContain('LevelDatastore.salvage')
    await LevelDatastore.salvage(path)
    expect(await outcomeAt(path)).toEqual(ENTRIES.slice(0, -1))
  })
})

describe('a write under way', () => {
  it('shows a batch once its last byte is in the log', async () => {
    const source = tempFolder()
    const writer = await writerOf(source, { writeBufferSize: 2 ** 20 })
    const path = tempFolder()
    cpSync(source, path, { recursive: true, filter: (file) => !file.endsWith('LOCK') })
    const batch = [
      ['/a', 'x'.repeat(70_000)],
      ['/b', 'y'],
    ]
    await write(writer, batch)
    const bytes = readFileSync(filesLike(source, FILES.log)[0])
    const reader = await readerOf(path)
    let written = 0
    for (const end of [
      1,
      6,
      7,
      100,
      32_767,
      32_768,
      32_770,
      32_775,
      65_536,
      bytes.length - 1,
      bytes.length,
    ]) {
      expect(await entriesOf(reader), `at ${written}`).toEqual([])
      appendFileSync(filesLike(path, FILES.log)[0], bytes.subarray(written, end))
      written = end
    }
    expect(await entriesOf(reader)).toEqual(batch)
  })

  it('is no damage where a power cut has left zeros at the end of the log', async () => {
    const { path, log } = await database()
    appendFileSync(log, Buffer.alloc(40_000))
    expect(await outcomeAt(path)).toEqual(ENTRIES)
  })

  it('is no damage at the end of the manifest', async () => {
    const { path, manifest } = await database()
    appendFileSync(manifest, recordOf(2, 99, 3, 100).subarray(0, -1))
    expect(await outcomeAt(path)).toEqual(ENTRIES)
  })

  it('ends in an error when every attempt meets another race', async () => {
    const retries = new Retries()
    for (const table of upTo(100)) await retries.after(new Damage(`${table}.ldb is missing`))
    await expect(retries.after(new Damage('100.ldb is missing'))).rejects.toThrow(/100 attempts in a row/)
  })
})

describe('a manifest', () => {
  it.each([
    ['the comparator "idb"', [1, 3, ...Buffer.from('idb')]],
    ['the tag 100', [100, 1]],
  ])('is refused by name for %s', async (feature, edit) => {
    const { path, manifest } = await database()
    appendFileSync(manifest, recordOf(...edit))
    expect(await outcomeAt(path)).toMatchObject({
      code: 'ERR_NOT_SUPPORTED',
      message: expect.stringContaining(feature),
    })
  })

  it('can name a previous log', async () => {
    const { path, manifest, log } = await database()
    renameSync(log, join(path, '000001.log'))
    writeFileSync(log, '')
    expect(await outcomeAt(path)).toEqual(ENTRIES.slice(0, 10))
    appendFileSync(manifest, recordOf(9, 1))
    expect(await outcomeAt(path)).toEqual(ENTRIES)
  })

  it('that goleveldb has begun in a flush can name the log that was flushed', async () => {
    const { path, manifest, log } = await database()
    renameSync(log, join(path, '000050.log'))
    expect(await outcomeAt(path)).toMatchObject(DAMAGED)
    renameSync(manifest, join(path, 'MANIFEST-000052'))
    writeFileSync(join(path, 'CURRENT'), 'MANIFEST-000052\n')
    expect(await outcomeAt(path)).toEqual(ENTRIES)
  })
})

it('refuses a block of zstd by name', async () => {
  const { path, table } = await database()
  const bytes = readFileSync(table)
  const end = upTo(bytes.length).find(
    (at) => at > 0 && checksumOf(bytes.subarray(0, at)) === bytes.readUInt32LE(at),
  )
  bytes[end - 1] = 2
  bytes.writeUInt32LE(checksumOf(bytes.subarray(0, end)), end)
  writeFileSync(table, bytes)
  expect(await outcomeAt(path)).toMatchObject({
    code: 'ERR_NOT_SUPPORTED',
    message: expect.stringContaining('zstd'),
  })
})
