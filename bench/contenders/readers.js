import { spawn } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { pipeline } from 'node:stream/promises'
import { BadgerReader, LevelDbReader, PebbleReader } from '@stowage/datastore-readers'
import { Key } from '@stowage/interface-datastore'
import { ENGINES } from '../../interop/programs.js'
import { blocksOf } from '../blocks.js'
import { inFlight, timed } from '../clock.js'
import { finished } from '../command.js'

const READERS = { leveldb: LevelDbReader, pebble: PebbleReader, badger: BadgerReader }
const [KIB, MIB] = [1024, 1024 * 1024]
const [BATCH_KEYS, GETS] = [25, 10_000]
/** A prime, so that its multiples scatter over any smaller range. */
const STRIDE = 15_485_863
/** Each value is another part of this, so checking one takes no memory. */
const [{ bytes: NOISE }] = blocksOf({ count: 1, size: 4 * MIB })

const keyOf = (n) => `/blocks/${String(n).padStart(52, '0')}`
const isDeleted = (n) => n % 101 === 100

function sizeOf(n) {
  if (n % 1000 === 1) return MIB
  if (n % 5 === 0) return 256 * KIB
  return (n * STRIDE) % (n % 50 === 2 ? 128 * KIB : 2 * KIB)
}

function bytesOf(n) {
  const start = (n * STRIDE) % (3 * MIB)
  return NOISE.subarray(start, start + sizeOf(n))
}

/** The keys come in order, which spares the engine most compactions. The deletions then lie over all of its tables. */
function* commandsOf(count) {
  const numbers = Array.from({ length: count }, (_, n) => n)
  const batch = (entries) => `${JSON.stringify({ op: 'batch', entries })}\n`
  for (let first = 0; first < count; first += BATCH_KEYS) {
    const group = numbers.slice(first, first + BATCH_KEYS)
    yield batch(group.map((n) => ({ key: keyOf(n), value: bytesOf(n).toString('base64') })))
  }
  yield batch(numbers.filter(isDeleted).map((n) => ({ key: keyOf(n), value: null })))
}

/** Has the real engine write a store, with its usual sizes of tables and logs. */
export async function fill({ engine, folder, count }) {
  const writer = spawn(ENGINES, [engine, folder], {
    env: { GOLOG_LOG_LEVEL: 'error' },
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  await Promise.all([finished(writer), pipeline(commandsOf(count), writer.stdin)])
  return {}
}

async function checkScan(reader, count) {
  let n = 0
  for await (const { key, value } of reader.query({})) {
    if (String(key) !== keyOf(n) || !bytesOf(n).equals(value))
      throw new Error(`The scan is wrong at ${keyOf(n)}.`)
    n += isDeleted(n + 1) ? 2 : 1
  }
  if (n < count) throw new Error(`The scan ends before ${keyOf(n)}.`)
}

function checkGets(reader, count) {
  const numbers = Array.from({ length: Math.min(GETS, count) }, (_, at) => (at * STRIDE) % count)
  return inFlight(64, numbers, async (n) => {
    const key = new Key(keyOf(n))
    const isRight = isDeleted(n) ? !(await reader.has(key)) : bytesOf(n).equals(await reader.get(key))
    if (!isRight) throw new Error(`The answer for ${key} is wrong.`)
  })
}

/** `files` is the most that were open at any look, beyond those of Node itself. */
export async function readAll({ engine, folder, count }) {
  const openFiles = () => readdirSync('/dev/fd').length
  const before = openFiles()
  let files = 0
  const look = () => {
    files = Math.max(files, openFiles() - before)
  }
  const looking = setInterval(look, 5).unref()
  const reader = new READERS[engine](folder)
  const sample = await timed(count, async () => {
    await reader.open()
    await checkScan(reader, count)
    await checkGets(reader, count)
    return count
  })
  clearInterval(looking)
  const bytes = await reader.diskUsage()
  await reader.close()
  return { ...sample, files, bytes }
}
