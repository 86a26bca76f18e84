import { rmSync } from 'node:fs'
import { basename, join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { all, text } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { restore } from '../../../testing/simulated-disk.js'
import { SpyDisk } from '../../../testing/spy-disk.js'
import { cutEverywhere, killThenCut } from '../../../testing/store-crashes.js'
import { Folder } from '../src/folder.js'
import { PackDatastore } from '../src/index.js'
import { salvage } from '../src/salvage.js'
import { blocks, keysIn, opened, put, recordBytesOf, remove } from './stores.js'

const LOST = 'an acknowledged write is lost'
const SEGMENT_BYTES = 700
const make = (path, options) => new PackDatastore(path, { ...options, segmentBytes: SEGMENT_BYTES })
const paths = keysIn(blocks(40)).map(String)

async function contentsAt(path, options) {
  const store = make(path, options)
  await store.open()
  try {
    const pairs = await all(store.query({}))
    expect((await store.quickCount()).entries).toBe(pairs.length)
    return new Map(pairs.map(({ key, value }) => [String(key), text(value)]))
  } finally {
    await store.close()
  }
}

/** A reader must see in a crashed store just what the next writer does, and so must the writer after that. */
async function recover(image) {
  const path = join(restore(image, tempFolder()), 'store')
  try {
    const isMade = image.some(([file]) => file === 'store/journal')
    const read = isMade ? await contentsAt(path, { readOnly: true }) : new Map()
    const contents = await contentsAt(path)
    expect(read).toEqual(contents)
    expect(await contentsAt(path)).toEqual(contents)
    return { contents, faults: [] }
  } catch (error) {
    return { faults: [`it does not open: ${error.message.replaceAll(path, '')}`] }
  }
}

const cut = (script, options) => cutEverywhere(script, { make, recover, ...options })

async function writes(writer) {
  await writer.put(paths[0])
  await writer.put('/no/block')
  await writer.putMany(paths.slice(1, 4))
  await writer.put(paths[0])
  await writer.delete(paths[1])
  await writer.sync()
  await writer.batch([paths[1], '/no/block'], [paths[2]])
  await Promise.all([writer.put(paths[4]), writer.delete(paths[3]), writer.put(paths[5])])
  await writer.sync()
}

async function sealing(writer) {
  await writer.putMany(paths.slice(0, 14))
  await writer.batch([paths[0]], [paths[1], paths[13]])
  await writer.reopen()
  await writer.putMany(paths.slice(14, 20))
  await writer.sync()
}

async function compaction(writer) {
  await writer.putMany(paths.slice(0, 20))
  await writer.batch(
    [paths[0]],
    paths.slice(1, 20).filter((_, at) => at % 2 === 0 || at > 10),
  )
  await writer.sync()
  const meanwhile = async () => {
    for (const path of [paths[2], paths[6]]) await writer.delete(path)
    await writer.put(paths[4])
  }
  await Promise.all([writer.store.collectGarbage(), meanwhile()])
  await writer.put(paths[20])
  await writer.sync()
}

/** No copy of more than two records fits, so segments are moved a piece at a time, and cut off. */
async function compactionOnFullDisk(writer, disk) {
  await writer.putMany(paths.slice(0, 16))
  await writer.batch([], [paths[0], paths[9]])
  await writer.sync()
  const { real } = disk
  let cuts = 0
  disk.real = async ([call]) => {
    if (call.op === 'truncate') cuts++
    const isFull = call.op === 'writeAt' && call.path.endsWith('.car') && call.bytes.length > 200
    return isFull ? [Object.assign(new Error('full'), { code: 'ENOSPC' })] : await real([call])
  }
  const before = recordBytesOf(writer.store)
  await writer.store.collectGarbage()
  expect(cuts).toBeGreaterThan(3)
  expect(recordBytesOf(writer.store)).toBeLessThan(before)
}

const SCRIPTS = { writes, sealing, compaction, 'compaction on a full disk': compactionOnFullDisk }

describe('a power cut at any step, with unflushed writes torn and reordered', { timeout: 300_000 }, () => {
  for (const [name, script] of Object.entries(SCRIPTS)) {
    for (const sync of [true, false]) {
      it(`loses nothing acknowledged and brings back nothing deleted in ${name}, with sync: ${sync}`, async () => {
        const { faults, disks } = await cut(script, { sync })
        expect(faults).toEqual([])
        expect(disks).toBeGreaterThan(50)
      })
    }
  }

  it.each([true, false])('keeps what a store showed after a kill, with sync: %s', async (sync) => {
    expect(await killThenCut(sealing, { make, recover, sync })).toEqual([])
  })
})

describe('the simulation finds a missing flush', { timeout: 300_000 }, () => {
  const anyFault = async (script, skips, sync = true) =>
    (await cut(script, { skips, sync, sought: /./ })).faults
  const flushOf = (ending) => (call) => call.op === 'flushFile' && call.path.endsWith(ending)

  it('of the journal', async () => {
    expect((await cut(writes, { skips: flushOf('journal'), sought: LOST })).faults).toContain(LOST)
  })

  it.each([
    ['of the open segment', writes, flushOf('.car')],
    ['of a segment that compaction has written', compaction, flushOf('00000002.car')],
    ['of a new journal', sealing, (call) => call.path.endsWith('journal.next')],
    ['of the folder', sealing, (call) => call.op === 'flushFolder' && call.path.endsWith('store')],
  ])('%s', async (_, script, skips) => {
    expect(await anyFault(script, skips)).not.toEqual([])
  })

  it('of what the last writer left unflushed', async () => {
    const skips = (call) => call.op === 'flushFile'
    expect(await killThenCut(writes, { make, recover, sync: false, skips })).not.toEqual([])
  })
})

describe('a flush whose absence the simulation does not show', () => {
  /** What is written, flushed, renamed or removed, in order. */
  const stepsOf = (disk) =>
    disk.calls
      .flatMap((call) => call.calls ?? [call])
      .filter(({ op }) => /write|flush|rename|unlink/.test(op))
      .map(({ op, path, flush }) =>
        op === 'flushFolder' ? op : `${op}${flush ? '+flush' : ''} ${basename(path)}`,
      )

  it("makes a segment's header durable before its records, and a copy's name before the journal that names it", async () => {
    const disk = new SpyDisk()
    const store = await opened({ disk })
    await put(store, blocks(3))
    await remove(store, blocks(1))
    await store.collectGarbage()
    const steps = stepsOf(disk)
    expect(steps).toContain('write+flush 00000001-00000001.car')
    const switching = steps.slice(
      steps.indexOf('flushFile 00000001-00000002.car'),
      steps.lastIndexOf('rename journal.next'),
    )
    expect(switching).toContain('flushFolder')
  })

  it("makes a salvage's sign, and the segments that it keeps, durable before its journal", async () => {
    const store = await opened()
    await put(store, blocks(3))
    await store.close()
    rmSync(join(store.path, 'journal'))
    const disk = new SpyDisk()
    await salvage(new Folder(store.path, disk))
    expect(stepsOf(disk).join()).toMatch(
      /write\+flush SALVAGED,flushFolder,.*flushFile 00000001-00000001\.car,.*flushFolder,.*rename journal\.next,flushFolder$/,
    )
  })

  it('makes the journal that an opening finds durable before anything is removed on its word', async () => {
    const store = await opened()
    await store.close()
    const disk = new SpyDisk()
    await opened({ disk }, store.path)
    expect(stepsOf(disk)).toEqual(['flushFolder', 'unlink journal.next'])
  })
})
