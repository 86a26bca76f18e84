import {
  copyFileSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { all, bytes, errorOf, key } from '../../../testing/data.js'
import { snapshot, tempFolder } from '../../../testing/folders.js'
import { SpyDisk } from '../../../testing/spy-disk.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { decodeManifest } from '../src/format/journal.js'
import { hashOf } from '../src/format/records.js'
import { storedKeyOf } from '../src/format/section.js'
import { PackDatastore } from '../src/index.js'
import {
  asMap,
  blocks,
  contentsOf,
  damage,
  editFile,
  filesOf,
  opened,
  placeOf,
  put,
  remove,
  seal,
} from './stores.js'

const SMALL = { segmentBytes: 1400 }
const pairs = blocks(35)
const deleted = [pairs[1], pairs[12], pairs[33]]
const kept = pairs.filter((pair) => !deleted.includes(pair))
const without = (...lost) => kept.filter((pair) => !lost.includes(pair))

/** Three sealed segments of ten blocks and an open one, with a deleted block in three of them. */
async function closedStore() {
  const store = await opened(SMALL)
  await put(store, pairs)
  await remove(store, deleted)
  await store.close()
  return store
}

/** Tells of each block whether it is sound, absent, or refused as damaged. No other bytes may come back. */
async function fatesIn(store) {
  const fates = { sound: [], absent: [], damaged: [] }
  for (const pair of pairs) {
    const found = await store.get(pair.key).catch((error) => error)
    if (found instanceof Uint8Array) expect(found).toEqual(pair.value)
    else if (found.code !== 'ERR_NOT_FOUND')
      expect([found.code, found.cause.code]).toEqual(['ERR_GET_FAILED', 'PACK_CORRUPTION'])
    fates[found instanceof Uint8Array ? 'sound' : found.code === 'ERR_NOT_FOUND' ? 'absent' : 'damaged'].push(
      pair,
    )
  }
  return fates
}

const removeIndexes = (store) => filesOf(store, '.idx').map((file) => rmSync(file))

/** Two keys that have the same hash in a store. */
function collidingKeys({ path }) {
  const { seed } = decodeManifest(readFileSync(join(path, 'journal')), path).manifest
  const seen = new Map()
  for (let n = 0; ; n++) {
    const one = key(`/${Math.imul(n, 0x9e3779b1)}`)
    const hash = hashOf(storedKeyOf(one), seed)
    if (seen.has(hash)) return [seen.get(hash), one]
    seen.set(hash, one)
  }
}

/** Collects garbage as on a full disk, where no copy of more than two records fits. */
async function collectInPieces(store, disk, meanwhile = () => false) {
  const lift = disk.fail(
    'ENOSPC',
    (call) =>
      meanwhile(call) || (call.op === 'writeAt' && call.path.endsWith('.car') && call.bytes.length > 300),
  )
  await store.collectGarbage().finally(lift)
}

/** Moves the last records of the second segment, and then fails, so that the first ones stay. */
async function moveOneTail(store, disk) {
  disk.trips = []
  const isCut = () => disk.calls.some(({ op }) => op === 'truncate')
  await expect(collectInPieces(store, disk, ({ op }) => op === 'writeAt' && isCut())).rejects.toThrow(
    /ENOSPC/,
  )
}

describe('damage in a segment', () => {
  it.each(['put', 'delete'])(
    'is not made worse by the %s of another key with the same hash',
    async (write) => {
      const store = await opened()
      const [one, other] = collidingKeys(store)
      await store.put(one, bytes('one'))
      await seal(store)
      const [file] = filesOf(store, '.car')
      const sound = readFileSync(file)
      rmSync(file)
      await (write === 'put' ? store.put(other, bytes('other')) : store.delete(other))
      writeFileSync(file, sound)
      expect(await store.get(one)).toEqual(bytes('one'))
    },
  )

  it('stays known as damage through a compaction on a full disk, which spares itself indexes', async () => {
    const disk = new SpyDisk()
    const closed = await closedStore()
    damage(closed, pairs[3], -37)
    damage(closed, pairs[14], -5)
    const store = await opened({ ...SMALL, disk }, closed.path)
    await collectInPieces(store, disk)
    await store.close()
    await store.open()
    const damaged = [pairs[3], pairs[14]]
    expect(await fatesIn(store)).toEqual({ sound: without(...damaged), absent: deleted, damaged })
  })

  it('costs only the block that it touches, at every byte of a record', async () => {
    const store = await closedStore()
    const { file, offset } = placeOf(store, pairs[14])
    await store.open()
    const flip = (at) =>
      editFile(file, (bytes) => {
        bytes[offset + at - 38] ^= 0x10
      })
    for (const at of thinned(upTo(138), 3)) {
      flip(at)
      expect(await fatesIn(store)).toEqual({
        sound: without(pairs[14]),
        absent: deleted,
        damaged: [pairs[14]],
      })
      flip(at)
    }
  })

  it('is never taken for absence by has, and leaves the key listed', async () => {
    const store = await closedStore()
    damage(store, pairs[3], -5)
    await store.open()
    await expect(store.has(pairs[3].key)).rejects.toMatchObject({ code: 'ERR_HAS_FAILED' })
    expect((await all(store.queryKeys({}))).map(String)).toEqual([...asMap(kept).keys()])
  })

  it('is named by check, with its file', async () => {
    const store = await closedStore()
    for (const pair of [pairs[3], pairs[20]]) damage(store, pair, 9)
    await store.open()
    const { message } = await errorOf(store.check())
    expect(message).toContain(`"${pairs[3].key}" and 1 more cannot be read`)
    expect(message).toContain(filesOf(store, '.car')[0])
  })

  it.each([9, -5])('is mended by a put, and removed by a delete (%i bytes from the value)', async (shift) => {
    const store = await closedStore()
    for (const pair of [pairs[3], pairs[4]]) damage(store, pair, shift)
    await store.open()
    await store.put(pairs[3].key, pairs[3].value)
    await store.delete(pairs[4].key)
    await store.check()
    expect(await contentsOf(store)).toEqual(asMap(without(pairs[4])))
  })

  it('stays known as damage through a compaction', async () => {
    const store = await closedStore()
    damage(store, pairs[3], 9)
    damage(store, pairs[4], -5)
    const before = filesOf(store, '.car')[0]
    await store.open()
    await store.collectGarbage()
    expect(filesOf(store, '.car')).not.toContain(before)
    expect(await fatesIn(store)).toEqual({
      sound: without(pairs[3], pairs[4]),
      absent: deleted,
      damaged: [pairs[3], pairs[4]],
    })
  })

  it.each([0, 3])('costs the last blocks of segment %i if it is cut short, and writes go on', async (at) => {
    const store = await closedStore()
    const file = filesOf(store, '.car')[at]
    truncateSync(file, statSync(file).size - 1)
    await store.open()
    await store.put(key('/later'), bytes('later'))
    const last = pairs[Math.min(10 * at + 9, 34)]
    expect(await fatesIn(store)).toEqual({ sound: without(last), absent: deleted, damaged: [last] })
  })

  it('takes writes when the open segment is gone, and the last confirmation too', async () => {
    const store = await closedStore()
    const journal = join(store.path, 'journal')
    truncateSync(journal, statSync(journal).size - 12)
    rmSync(filesOf(store, '.car')[3])
    await store.open()
    await put(store, kept)
    expect(await contentsOf(store)).toEqual(asMap(kept))
  })

  it('costs the blocks of a segment that is gone, which compaction leaves named', async () => {
    const store = await closedStore()
    rmSync(filesOf(store, '.car')[0])
    await store.open()
    await expect(store.collectGarbage()).rejects.toThrow(/00000001\.car is gone/)
    expect(await fatesIn(store)).toEqual({ sound: kept.slice(9), absent: deleted, damaged: kept.slice(0, 9) })
    await remove(store, pairs.slice(0, 10))
    await store.collectGarbage()
    await store.check()
  })

  it('costs only the block in a sector that cannot be read, which a put mends', async () => {
    const { path } = await closedStore()
    const disk = new SpyDisk()
    const store = await opened({ disk }, path)
    const { file, offset } = placeOf(store, pairs[3])
    const touches = ({ names, ranges }) =>
      upTo(ranges.length / 3).some(
        (n) => file.endsWith(names[ranges[3 * n]]) && ranges[3 * n + 1] === offset - 38,
      )
    disk.fail('EIO', (call) => call.op === 'readRanges' && touches(call))
    const results = await Promise.allSettled(kept.map(({ key }) => store.get(key)))
    expect(results.flatMap(({ reason }, at) => (reason ? [[kept[at], reason.cause.code]] : []))).toEqual([
      [pairs[3], 'EIO'],
    ])
    await store.put(pairs[3].key, pairs[3].value)
    expect(await contentsOf(store)).toEqual(asMap(kept))
  })
})

describe('a lost index', () => {
  it('is made again as it was, and no deleted block comes back', async () => {
    const store = await closedStore()
    const indexes = filesOf(store, '.idx').map((file) => readFileSync(file))
    expect(indexes).toHaveLength(3)
    removeIndexes(store)
    await store.open()
    expect(await contentsOf(store)).toEqual(asMap(kept))
    expect(filesOf(store, '.idx').map((file) => readFileSync(file))).toEqual(indexes)
  })

  it('costs a reader nothing, and is not written by it', async () => {
    const store = await closedStore()
    removeIndexes(store)
    const before = snapshot(store.path)
    expect(await contentsOf(await opened({ readOnly: true }, store.path))).toEqual(asMap(kept))
    expect(snapshot(store.path)).toEqual(before)
  })

  it.each([false, true])('costs no key of a listing that is under way (readOnly: %s)', async (readOnly) => {
    const writer = await opened(SMALL)
    await put(writer, pairs.slice(0, 30))
    await seal(writer)
    const store = readOnly ? await opened({ readOnly }, writer.path) : writer
    const listing = store.queryKeys({})
    const first = (await listing.next()).value
    const left = [0, 10, 11, 20, 21].map((at) => pairs[at])
    await remove(
      writer,
      pairs.filter((pair) => !left.includes(pair)),
    )
    await put(writer, pairs.slice(30, 33))
    await remove(writer, [pairs[30]])
    await writer.collectGarbage()
    expect(removeIndexes(writer)).toHaveLength(1)
    await writer.check()
    const listed = [first, ...(await all(listing))].map(String)
    expect(listed).toEqual(expect.arrayContaining([...asMap(left).keys()]))
  })

  it('is made again after damage to any of its bytes', async () => {
    const store = await closedStore()
    const file = filesOf(store, '.idx')[1]
    const sound = readFileSync(file)
    for (const at of thinned(
      upTo(sound.length).filter((at) => at % 5 === 0),
      6,
    )) {
      writeFileSync(
        file,
        sound.map((byte, n) => (n === at ? byte ^ 4 : byte)),
      )
      await store.open()
      expect(await contentsOf(store)).toEqual(asMap(kept))
      await store.close()
      expect(readFileSync(file)).toEqual(sound)
    }
  })

  it('is made again for keys that are no multihash, and for values that fail their hash', async () => {
    const store = await opened(SMALL)
    const odd = [
      { key: key('/a/b'), value: bytes('one') },
      { key: pairs[0].key, value: bytes('other') },
    ]
    await put(store, odd)
    await seal(store)
    await store.close()
    expect(removeIndexes(store)).toHaveLength(1)
    await store.open()
    expect(await contentsOf(store)).toEqual(asMap(odd))
  })

  it('costs only a damaged block if the segment has one too', async () => {
    const store = await closedStore()
    damage(store, pairs[14], 9)
    removeIndexes(store)
    for (const _ of ['rebuilt', 'opened again']) {
      await store.open()
      expect(await fatesIn(store)).toEqual({
        sound: without(pairs[14]),
        absent: deleted,
        damaged: [pairs[14]],
      })
      await store.close()
    }
  })
})

describe('damage that leaves the keys in doubt', () => {
  /** The store refuses to open, changes nothing, and is whole after a salvage. Gives the fates of the blocks. */
  async function salvaged(store, problem) {
    const before = snapshot(store.path)
    const error = await errorOf(store.open())
    expect([error.code, error.cause.code]).toEqual(['ERR_OPEN_FAILED', 'PACK_CORRUPTION'])
    expect(error.message).toMatch(problem)
    expect(error.message).toMatch(/salvage/)
    expect(snapshot(store.path)).toEqual(before)
    const { backup } = await PackDatastore.salvage(store.path)
    expect(await PackDatastore.salvage(store.path)).toBeUndefined()
    await store.open()
    await store.put(key('/later'), bytes('later'))
    await store.collectGarbage()
    const keys = (await all(store.queryKeys({}))).map(String)
    expect(keys).toEqual([...new Set(keys)])
    return { ...(await fatesIn(store)), backup: readdirSync(backup) }
  }

  it('is refused when the journal is gone, and a salvage keeps every block', async () => {
    const store = await closedStore()
    rmSync(join(store.path, 'journal'))
    expect(await salvaged(store, /journal is missing/)).toEqual({
      sound: pairs,
      absent: [],
      damaged: [],
      backup: [],
    })
  })

  it('is refused for damage to any flushed byte of the journal', async () => {
    const store = await closedStore()
    const file = join(store.path, 'journal')
    const sound = readFileSync(file)
    // The last 12 bytes only say that the rest was flushed.
    for (const at of thinned(upTo(sound.length - 12), 16)) {
      writeFileSync(
        file,
        sound.map((byte, n) => (n === at ? byte ^ 1 : byte)),
      )
      await expect(store.open()).rejects.toThrow(/journal is damaged/)
    }
  })

  it('is refused when the journal has lost its end since the store was closed', async () => {
    const store = await closedStore()
    const file = join(store.path, 'journal')
    const sound = readFileSync(file)
    const { end } = decodeManifest(sound, file)
    for (const length of [sound.length - 20, end + 20, end]) {
      for (const journal of [Buffer.from(sound).fill(0, length), sound.subarray(0, length)]) {
        writeFileSync(file, journal)
        await expect(opened({ readOnly: true }, store.path)).rejects.toThrow(/journal is damaged/)
      }
    }
    expect((await salvaged(store, /journal is damaged/)).sound).toEqual(pairs)
  })

  it('keeps the deletes before the damage in a journal, and the journal itself', async () => {
    const store = await closedStore()
    await store.open()
    await store.delete(pairs[5].key)
    await store.close()
    editFile(join(store.path, 'journal'), (bytes) => {
      bytes[bytes.length - 14] ^= 1
    })
    expect(await salvaged(store, /journal is damaged/)).toEqual({
      sound: kept,
      absent: deleted,
      damaged: [],
      backup: ['journal'],
    })
  })

  it('keeps apart two segments that have one number, and applies deletes only to the right one', async () => {
    const store = await closedStore()
    const other = await opened()
    const strays = blocks(5, 100, 100)
    await put(other, strays)
    copyFileSync(filesOf(other, '.car')[0], join(store.path, '00000002-00000001.car'))
    copyFileSync(filesOf(other, '.car')[0], join(store.path, '00000099-00000099.car'))
    expect((await salvaged(store, /seems to be older/)).absent).toEqual(deleted)
    await remove(store, [pairs[0], strays[2]])
    await store.close().then(() => store.open())
    expect(await contentsOf(store)).toEqual(
      asMap([...without(pairs[0]), ...strays.toSpliced(2, 1), { key: '/later', value: 'later' }]),
    )
  })

  it('keeps the newest value of a key, whatever compaction has moved', async () => {
    const store = await opened(SMALL)
    const versions = (n) => ['/a', '/b'].map((path) => ({ key: key(path), value: bytes(`${path} ${n}`) }))
    await put(store, [...versions(1), ...pairs.slice(0, 10)])
    await store.delete(pairs[0].key)
    await store.collectGarbage()
    await put(store, [versions(2)[0], ...pairs.slice(10)])
    await store.close()
    rmSync(join(store.path, 'journal'))
    await salvaged(store, /missing/)
    expect(await all(store.getMany([key('/a'), key('/b')]))).toEqual([versions(2)[0], versions(1)[1]])
  })

  it('is refused when the journal is older than the segments, which are not removed', async () => {
    const store = await opened(SMALL)
    const old = join(tempFolder(), 'journal')
    await put(store, pairs.slice(0, 5))
    copyFileSync(join(store.path, 'journal'), old)
    await put(store, pairs.slice(5))
    await store.close()
    copyFileSync(old, join(store.path, 'journal'))
    expect((await salvaged(store, /seems to be older/)).sound).toEqual(pairs)
  })

  it('is refused when the journal is older than a move of the last records of a segment', async () => {
    const disk = new SpyDisk()
    const store = await opened({ ...SMALL, disk })
    await put(store, pairs.slice(0, 10))
    await seal(store)
    await remove(store, [pairs[0]])
    const old = readFileSync(join(store.path, 'journal'))
    await moveOneTail(store, disk)
    await store.close()
    writeFileSync(join(store.path, 'journal'), old)
    expect((await salvaged(store, /seems to be older/)).sound).toEqual(pairs.slice(1, 10))
  })

  it('keeps the newest value of a key that has moved with the last records of its segment', async () => {
    const disk = new SpyDisk()
    const store = await opened({ ...SMALL, disk })
    await put(store, pairs.slice(0, 10))
    await store.put(key('/a'), bytes('old'.repeat(30)))
    await put(store, pairs.slice(10, 15))
    await store.put(key('/a'), bytes('new'))
    await moveOneTail(store, disk)
    await store.close()
    rmSync(join(store.path, 'journal'))
    await salvaged(store, /missing/)
    expect(await store.get(key('/a'))).toEqual(bytes('new'))
  })

  it('keeps the sound copy of a block, and not a torn one that a compaction left', async () => {
    const store = await closedStore()
    const { file, offset } = placeOf(store, pairs[3])
    writeFileSync(file.replace('1.car', '2.car'), readFileSync(file).fill(0, offset, offset + 50))
    rmSync(join(store.path, 'journal'))
    expect((await salvaged(store, /missing/)).sound).toEqual(pairs)
  })

  it('lists every key if the right journal is put back after a salvage', async () => {
    const store = await closedStore()
    await store.open()
    await store.collectGarbage()
    await store.delete(pairs[0].key)
    await store.close()
    const journal = readFileSync(join(store.path, 'journal'))
    editFile(join(store.path, 'journal'), (bytes) => {
      bytes[bytes.length - 14] ^= 1
    })
    await PackDatastore.salvage(store.path)
    writeFileSync(join(store.path, 'journal'), journal)
    await store.open()
    expect(await contentsOf(store)).toEqual(asMap(without(pairs[0])))
  })

  it('costs only the blocks in a zeroed part of a segment that has no index either', async () => {
    const store = await closedStore()
    const { file, offset } = placeOf(store, pairs[14])
    editFile(file, (bytes) => bytes.fill(0, offset - 38, offset + 150))
    rmSync(file.replace('.car', '.idx'))
    const { sound, backup } = await salvaged(
      store,
      /00000003\.car is missing or damaged, and so is its index/,
    )
    expect(sound).toEqual(without(pairs[14], pairs[15]))
    expect(backup).toEqual([expect.stringMatching(/00000003\.car\.at-\d+$/), 'journal'])
  })
})
