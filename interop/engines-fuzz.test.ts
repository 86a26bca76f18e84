import { hash } from 'node:crypto'
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Key } from '@stowage/interface-datastore'
import { describe, expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { seededRandom } from '../testing/seeded-random.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { checksummedParts } from './checksummed-parts.js'
import { Workload } from './engine-workload.js'
import { describeWithEngines, Engine } from './engines.js'
import { READERS } from './readers.js'

const STORES = [
  { title: 'leveldb', name: 'leveldb' },
  { title: 'badger', name: 'badger' },
  { title: 'pebble at its first format', name: 'pebble1', format: 1 },
  { title: 'pebble with row blocks', name: 'pebble', format: 13 },
  { title: 'pebble with columnar blocks', name: 'pebble', format: 24 },
]
const SEEDS = thinned(upTo(Number(process.env.STOWAGE_FUZZ_SEEDS ?? 100)), 2)
/** The stores have under 2 MiB. This leaves room for garbage that has not been collected. */
const MAX_BUFFERS_BYTES = 256 * 1024 * 1024

const noise = (length, below) => Buffer.from(upTo(length).map(() => below(256)))
const overwritten = (bytes, at, part) => {
  const copy = Buffer.from(bytes)
  part.copy(copy, at)
  return copy
}

/** These keep the length. The last two make the numbers that parsers are most likely to trust too much. */
const IN_PLACE = {
  flip: (bytes, at, below) => overwritten(bytes, at, Buffer.of(bytes[at] ^ (1 << below(8)))),
  zero: (bytes, at, below) => overwritten(bytes, at, Buffer.alloc(1 + below(2 ** below(10)))),
  noise: (bytes, at, below) => overwritten(bytes, at, noise(1 + below(16), below)),
  huge: (bytes, at, below) => overwritten(bytes, at, Buffer.alloc(1 + below(9), 0xff)),
  small: (bytes, at, below) => overwritten(bytes, at, Buffer.of(below(24))),
}
const MUTATIONS = {
  ...IN_PLACE,
  truncate: (bytes, at) => bytes.subarray(0, at),
  splice(bytes, at, below) {
    const from = below(bytes.length)
    return Buffer.concat([
      bytes.subarray(0, at),
      bytes.subarray(from, from + below(64)),
      bytes.subarray(at + below(64)),
    ])
  },
  delete: () => undefined,
}

const digestOf = (key, value) => BigInt(`0x${hash('md5', Buffer.concat([Buffer.from(`${key} `), value]))}`)
const digestOfAll = (pairs) => pairs.reduce((sum, { key, value }) => sum + digestOf(key, value), 0n)

/** A store as a kill leaves it, with tables at several levels and writes that are only in its log. */
async function storeOf({ name, format }) {
  const workload = new Workload('fuzz', { keys: 300 })
  const engine = await Engine.open(name, { format })
  await workload.run(engine, 150)
  await workload.deepen(engine)
  // With no GC after these, badger has several files of values, and its replay spans more than one.
  for (let write = 0; write < 40; write++) {
    if (write === 28) await engine.flush()
    await workload.write(engine)
  }
  await engine.sync()
  await engine.kill()

  const [digests, states] = [new Map(), [0n]]
  for (const [key, value] of workload.changes) {
    const digest = value ? digestOf(key, value) : 0n
    states.push(states.at(-1) - (digests.get(key) ?? 0n) + digest)
    digests.set(key, digest)
  }
  const { path } = engine
  const files = new Map(
    readdirSync(path)
      .sort()
      .map((file) => [file, readFileSync(join(path, file))]),
  )
  return {
    name,
    path,
    files,
    states,
    keys: workload.keys.filter((_, at) => at % 5 === 0),
    model: workload.model,
  }
}

/** The call's result, or `undefined` if it fails in a way that the manual names. */
function unlessRefused(call) {
  return call.catch((error) => {
    const isDamage =
      /^(Open|Get|Operation)FailedError$/.test(error.name) && error.cause?.code === 'LEVEL_CORRUPTION'
    if (!isDamage && error.name !== 'NotSupportedError') throw error
  })
}

/** Reads the store while it has these files. A part of the result is missing if the reader refused to give it. */
async function readWith({ name, path, files, keys }, altered) {
  const changed = [...files.keys()].filter((file) => altered.get(file) !== files.get(file))
  const put = (file, bytes) => (bytes ? writeFileSync(join(path, file), bytes) : rmSync(join(path, file)))
  for (const file of changed) put(file, altered.get(file))
  const reader = new READERS[name](path)
  try {
    if (!(await unlessRefused(reader.open().then(() => true)))) return {}
    const get = (key) =>
      reader
        .get(new Key(key))
        .catch((error) => (error.name === 'NotFoundError' ? null : Promise.reject(error)))
    const [pairs, values, isChecked] = await Promise.all([
      unlessRefused(all(reader.query())),
      Promise.all(keys.map((key) => unlessRefused(get(key)))),
      unlessRefused(reader.check().then(() => true)),
    ])
    return { pairs, values, isChecked }
  } finally {
    expect(process.memoryUsage().arrayBuffers).toBeLessThan(MAX_BUFFERS_BYTES)
    await reader.close()
    for (const file of changed) put(file, files.get(file))
  }
}

/** Picks a kind of file first, since there are many tables and only one manifest. Headers and footers get more than their share. */
function chooser(seed) {
  const random = seededRandom(seed)
  const below = (limit) => Math.floor(random() * limit)
  const pick = (list) => list[below(list.length)]
  const kindOf = (file) => file.replace(/\d+/g, '')
  return {
    below,
    pick,
    file(files) {
      const kind = pick([...new Set(files.map(kindOf))])
      return pick(files.filter((file) => kindOf(file) === kind))
    },
    position(start, end) {
      const near = below(Math.min(64, end - start))
      return pick([start + near, end - 1 - near, start + below(end - start)])
    },
  }
}

/** Pebble reuses old logs, so its records have the number of the log that they belong to. */
function hasWrites(engine, log, bytes) {
  return (
    bytes.length > 11 && (!engine.startsWith('pebble') || bytes.readUInt32LE(7) === Number.parseInt(log, 10))
  )
}

/** Whether the file is a manifest or the last log with writes, and cannot be told from one that a crash has cut. */
function looksLikeCrash({ name, files }, file, altered = Buffer.alloc(0)) {
  const logs = [...files.keys()].filter(
    (other) => /\.v?log$/.test(other) && hasWrites(name, other, files.get(other)),
  )
  if (file !== logs.at(-1) && !file.startsWith('MANIFEST')) return false
  const sound = files.get(file)
  const firstChange = altered.findIndex((byte, at) => byte !== sound[at])
  if (firstChange === -1 || altered.subarray(firstChange).every((byte) => byte === 0)) return true
  // A record that passes the end of its file has no checksum to be held against. Either the file has become
  // shorter, or the last header has been overwritten. LevelDB's and pebble's have a checksum and a length in 6 bytes.
  const records = checksummedParts(name, file, sound)
  const changed = records.findLast(({ start }) => start <= firstChange)
  if (changed && changed.end + (file.endsWith('.vlog') ? 4 : 0) > altered.length) return true
  const { start } = records.at(-1)
  if (name === 'badger' || firstChange < start - 6 || start > altered.length) return false
  return altered.readUInt16LE(start - 2) > sound.readUInt16LE(start - 2)
}

/** Runs each seed, and then reports all that failed. */
async function sweep(tryOne) {
  const failures = []
  for (const seed of SEEDS) {
    const notes = [`seed ${seed}`]
    await tryOne(chooser(seed), notes).catch((error) => failures.push(`${notes.join(', ')}: ${error}`))
  }
  expect(failures).toEqual([])
}

describeWithEngines('the readers, on damaged files', () => {
  describe.each(STORES)('$title', (kind) => {
    it('gives the right answer or a typed error', async () => {
      const store = await storeOf(kind)
      const { files, states, keys, model } = store
      expect(digestOfAll((await readWith(store, files)).pairs)).toBe(states.at(-1))
      const names = [...files.keys()].filter((file) => !/^(LOCK|LOG)/.test(file))
      let refusals = 0
      await sweep(async (choose, notes) => {
        const file = choose.file(names)
        const bytes = files.get(file)
        const mutation = bytes.length === 0 ? 'delete' : choose.pick(Object.keys(MUTATIONS))
        const at = choose.position(0, bytes.length)
        notes.push(`${mutation} at ${at} of ${bytes.length} in ${file}`)
        const altered = MUTATIONS[mutation](bytes, at, choose.below)
        const { pairs, values = [], isChecked } = await readWith(store, new Map(files).set(file, altered))

        if (pairs === undefined) refusals++
        if (isChecked) expect([pairs, ...values]).not.toContain(undefined)
        const mayBeEarlier = looksLikeCrash(store, file, altered)
        if (pairs) expect(mayBeEarlier ? states : states.slice(-1)).toContain(digestOfAll(pairs))
        const contents = pairs ? new Map(pairs.map(({ key, value }) => [`${key}`, value])) : model
        for (const [place, value] of values.entries())
          if (value !== undefined) expect(value).toEqual(contents.get(keys[place]) ?? null)
      })
      expect(refusals).toBeGreaterThan(SEEDS.length / 5)
    })

    it('gives some answer or a typed error when the damage has a valid checksum', async () => {
      const store = await storeOf(kind)
      const { files, name } = store
      const parts = new Map([...files].map(([file, bytes]) => [file, checksummedParts(name, file, bytes)]))
      const names = [...files.keys()].filter((file) => parts.get(file).length > 0)
      let [refusals, otherAnswers] = [0, 0]
      await sweep(async (choose, notes) => {
        const file = choose.file(names)
        const { start, end, renew } = choose.pick(parts.get(file))
        const [mutation, at] = [choose.pick(Object.keys(IN_PLACE)), choose.position(start, end)]
        notes.push(`${mutation} at ${at}, in the part from ${start} to ${end} of ${file}`)
        const part = IN_PLACE[mutation](files.get(file).subarray(start, end), at - start, choose.below)
        const altered = new Map(files).set(file, overwritten(files.get(file), start, part))
        renew(altered)
        const { pairs } = await readWith(store, altered)
        if (pairs === undefined) refusals++
        else if (digestOfAll(pairs) !== store.states.at(-1)) otherAnswers++
      })
      // Another answer shows that the damage has got past the checksums.
      expect(Math.min(refusals, otherAnswers)).toBeGreaterThan(0)
    })
  })
})
