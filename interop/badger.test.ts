import { readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { BadgerReader } from '@stowage/datastore-readers'
import { Key } from '@stowage/interface-datastore'
import { base32upper } from 'multiformats/bases/base32'
import { CID } from 'multiformats/cid'
import { expect, it, onTestFinished, vi } from 'vitest'
import { all, bytes, errorOf, key, keysOf, text } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { badgerManifestRecords } from './checksummed-parts.js'
import { describeWithEngines, Engine } from './engines.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { openReader } from './readers.js'

const open = (path) => openReader('badger', path)
const refusalOf = (path) => errorOf(new BadgerReader(path).open())
const filled = (size, n) => new Uint8Array(Buffer.alloc(size, `${n} `))

function edit(path, change) {
  const contents = readFileSync(path)
  writeFileSync(path, change(contents) ?? contents)
}

/** Adds a record with one change, which is given as protobuf's bytes. */
function withChange(manifest, change) {
  const header = [0, 0, 0, change.length + 2, 0, 0, 0, 0]
  const longer = Buffer.concat([manifest, Buffer.of(...header, 0x0a, change.length, ...change)])
  badgerManifestRecords(longer)
    .at(-1)
    .renew(new Map([['MANIFEST', longer]]))
  return longer
}

/** A killed store, with /a and then a transaction of /b and /c only in its log. */
async function twoTransactions() {
  const engine = await Engine.open('badger')
  const log = join(engine.path, '000000.vlog')
  await engine.put('/a', bytes('1'))
  const firstEnd = statSync(log).size
  await engine.batch([
    ['/b', bytes('2')],
    ['/c', bytes('3')],
  ])
  await engine.kill()
  return { path: engine.path, log, firstEnd }
}

async function oneTable() {
  const engine = await Engine.open('badger')
  await engine.put('/a', bytes('in a table'))
  await engine.put('/b', filled(1000, 'in the log'))
  await engine.close()
  return engine.path
}

describeWithEngines('BadgerReader', () => {
  it('applies a transaction only once its end is in the log', async () => {
    const { path, log } = await twoTransactions()
    const { size } = statSync(log)
    expect(await keysOf(await open(path))).toEqual(['/a', '/b', '/c'])
    // Each of its two writes takes 33 bytes, and its end 42.
    for (const cut of thinned(upTo(108), 7)) {
      truncateSync(log, size - 1 - cut)
      expect(await keysOf(await open(path))).toEqual(['/a'])
    }
  })

  it('takes the zeros that a power cut leaves at the end of the log for an unfinished write', async () => {
    const { path, log, firstEnd } = await twoTransactions()
    edit(log, (contents) => contents.fill(0, firstEnd + 40))
    expect([...(await Engine.dumpOfCopy('badger', path)).keys()]).toEqual(['/a'])
    expect(await keysOf(await open(path))).toEqual(['/a'])
  })

  it('does not take a damaged length for the end of the log', async () => {
    const { path, log, firstEnd } = await twoTransactions()
    edit(log, (contents) => contents.fill(0x7f, firstEnd + 4, firstEnd + 5))
    expect((await refusalOf(path)).message).toContain(`000000.vlog has a damaged entry at byte ${firstEnd}`)
  })

  it('finds the values that GC has moved, and fails for one whose file is lost', async () => {
    const engine = await Engine.open('badger')
    const reader = await open(engine.path)
    await engine.put('/kept', filled(1000, 'kept'))
    for (let n = 0; n < 400; n++) await engine.put('/replaced', filled(1000, n))
    await engine.flush()
    await engine.compact()
    await expect
      .poll(async () => engine.gc().then(() => readdirSync(engine.path)), { interval: 1 })
      .not.toContain('000000.vlog')
    expect(await reader.get(key('/kept'))).toEqual(filled(1000, 'kept'))
    expect(await keysOf(reader)).toEqual(['/kept', '/replaced'])

    for (let n = 0; n < 200; n++) await engine.put('/replaced', filled(1000, n))
    await engine.close()
    const logs = readdirSync(engine.path).filter((name) => name.endsWith('.vlog'))
    const holder = logs.find((name) => readFileSync(join(engine.path, name)).includes('!badger!move/kept'))
    rmSync(join(engine.path, holder))
    const lost = `${holder} is missing, which has the value of "/kept"`
    await expect(reader.get(key('/kept'))).rejects.toThrow(lost)
    await expect(reader.check()).rejects.toThrow(lost)
  })

  it('hides a key from the time that it expires, in a table and in the log', async () => {
    const engine = await Engine.open('badger')
    await engine.put('/table', bytes('lasting'))
    await engine.put('/table', bytes('brief'), { ttl: 3600 })
    await engine.flush()
    await engine.put('/log', bytes('brief'), { ttl: 3600 })
    await engine.put('/renewed', bytes('brief'), { ttl: 3600 })
    await engine.put('/renewed', bytes('lasting'))
    await engine.put('/past', bytes('gone'), { ttl: -1 })
    const reader = await open(engine.path)
    expect(await keysOf(reader)).toEqual(['/log', '/renewed', '/table'])
    vi.setSystemTime(Date.now() + 3601_000)
    onTestFinished(() => vi.useRealTimers())
    expect(await keysOf(reader)).toEqual(['/renewed'])
    expect(await reader.has(key('/table'))).toBe(false)
  })

  it('reads blocks of megabytes, long keys, and values larger than its window on the log', async () => {
    const engine = await Engine.open('badger', { tiny: false })
    const pairs = upTo(250).map((n) => [
      `/${1000 + n}${'k'.repeat(400)}`,
      filled(n % 50 === 0 ? 1_200_000 : n * 260, n),
    ])
    await engine.batch(pairs)
    const reader = await open(engine.path)
    for (const step of [engine.sync, engine.flush]) {
      await step()
      const isRight = ({ key, value }, at) =>
        `${key}` === pairs[at][0] && Buffer.compare(value, pairs[at][1]) === 0
      expect((await all(reader.query())).filter(isRight).length).toBe(250)
      expect((await all(reader.getMany(pairs.map(([name]) => key(name))))).filter(isRight).length).toBe(250)
    }
  })

  it('refuses a table that does not match its checksum, and reads one that has none', async () => {
    const path = await oneTable()
    edit(join(path, '000001.sst'), (table) => void table.write('IN', table.indexOf('in a table')))
    expect((await refusalOf(path)).message).toContain('the table 000001.sst does not match its checksum')
    // Table 1 is deleted, and made again as early releases made it.
    edit(join(path, 'MANIFEST'), (manifest) =>
      withChange(withChange(manifest, [0x08, 1, 0x10, 1]), [0x08, 1]),
    )
    expect(text((await Engine.dumpOfCopy('badger', path)).get('/a'))).toBe('IN a table')
    expect(text(await (await open(path)).get(key('/a')))).toBe('IN a table')
  })

  it('verifies a value that it reads from the log', async () => {
    const path = await oneTable()
    edit(join(path, '000000.vlog'), (log) => void log.write('IN', log.indexOf('in the log')))
    const reader = await open(path)
    await expect(reader.get(key('/b'))).rejects.toThrow('000000.vlog has a damaged entry')
    expect(text(await reader.get(key('/a')))).toBe('in a table')
  })

  it.each([
    ['the format of badger 2', (manifest) => manifest.fill(7, 7, 8)],
    ['the format of badger 3 or later', (manifest) => manifest.fill(8, 7, 8)],
    ["version 3 of badger's format", (manifest) => manifest.fill(3, 7, 8)],
    ['encryption', (manifest) => withChange(manifest, [0x08, 9, 0x28, 1])],
    ['the operation 2 in its manifest', (manifest) => withChange(manifest, [0x08, 9, 0x10, 2])],
  ])('refuses %s by name', async (feature, change) => {
    const path = await oneTable()
    edit(join(path, 'MANIFEST'), change)
    const error = await refusalOf(path)
    expect(error.name).toBe('NotSupportedError')
    expect(error.message).toContain(`uses ${feature},`)
  })

  it('tells a folder without a database from one that has lost its manifest', async () => {
    expect((await refusalOf(tempFolder())).cause.code).toBe('ENOENT')
    const path = await oneTable()
    rmSync(join(path, 'MANIFEST'))
    expect((await refusalOf(path)).cause.code).toBe('LEVEL_CORRUPTION')
  })
})

describeWithKubo("BadgerReader on Kubo's badgerds", () => {
  it('has the blocks that Kubo has, beside its daemon, after a kill and after a restart', async () => {
    const kubo = await Kubo.init('badgerds')
    const reader = await open(join(kubo.path, 'badgerds'))
    const daemon = await kubo.daemon()
    const file = join(tempFolder(), 'file')
    const add = async (n, ...flags) => {
      writeFileSync(
        file,
        upTo(100_000)
          .map((line) => `${n} ${line}\n`)
          .join(''),
      )
      return await kubo.text('add', '-Q', ...flags, file)
    }
    const keyOf = (cid) => new Key(`/blocks/${base32upper.baseEncode(CID.parse(cid).multihash.bytes)}`)
    const kept = await add(1)
    await add(2, '--chunker=size-2000')
    const dropped = await add(3, '--pin=false')
    expect(await reader.has(keyOf(dropped))).toBe(true)
    await kubo.text('repo', 'gc')
    const expected = (await kubo.lines('refs', 'local')).map((cid) => `${keyOf(cid)}`).sort()
    const [leaf] = await kubo.lines('refs', kept)
    const leafBytes = await kubo.bytes('block', 'get', leaf)

    const expectBlocks = async (reader) => {
      expect(await keysOf(reader, { prefix: '/blocks/' })).toEqual(expected)
      expect(await reader.has(keyOf(dropped))).toBe(false)
      expect(Buffer.compare(await reader.get(keyOf(leaf)), leafBytes)).toBe(0)
      await reader.check()
    }
    await expectBlocks(reader)
    await daemon.kill()
    await expectBlocks(await open(join(kubo.path, 'badgerds')))
    await kubo.text('repo', 'stat')
    await expectBlocks(reader)
  })
})
