import assert from 'node:assert/strict'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { PackDatastore } from '@stowage/datastore-pack'
import { seededRandom } from '../../testing/seeded-random.js'
import { writeUntilKilled } from '../kill.js'
import { KEYS, SEGMENT_BYTES } from './contents.js'
import { History } from './history.js'

const ALL = [...KEYS.keys()]

async function* lookUp(store, numbers) {
  const pairOf = (key) =>
    store.get(key).then(
      (value) => [{ key, value }],
      (error) => (error.code === 'ERR_NOT_FOUND' ? [] : Promise.reject(error)),
    )
  yield* (await Promise.all(numbers.map((number) => pairOf(KEYS[number])))).flat()
}

/** One opening with no lock, which lasts through every kill and recovery. */
async function readUntil(signal, path, history, random) {
  const store = new PackDatastore(path, { readOnly: true })
  await store.open()
  try {
    while (!signal.aborted) {
      const some = ALL.filter(() => random() < 0.1)
      await history.check(some, () => lookUp(store, some))
      if (random() < 0.1) await history.check(ALL, () => store.query({}))
      await sleep(5)
    }
  } finally {
    await store.close()
  }
}

/** Opens the store for writing, and throws unless every promise about it holds. */
async function recover(path, history) {
  const store = new PackDatastore(path, { segmentBytes: SEGMENT_BYTES })
  await store.open()
  try {
    const versions = await history.check(ALL, () => lookUp(store, ALL))
    history.settle(versions)
    await history.check(ALL, () => store.query({}))
    assert.equal((await store.quickCount()).entries, versions.filter(Boolean).length, 'the count is wrong')
  } finally {
    await store.close()
  }
  assert.ok(!readdirSync(path).includes('journal.next'), 'leftovers stay')
}

/** As `soak`, for a packed store that another process reads all the while. */
export async function* soakPack({ folder, rounds, seed, afterKill = () => {} }) {
  const random = seededRandom(seed)
  const [path, log] = [join(folder, 'pack'), join(folder, 'log')]
  const history = new History(log)
  await recover(path, history)
  const stop = new AbortController()
  const reading = readUntil(stop.signal, path, history, seededRandom(`${seed}.reader`)).catch((error) => {
    stop.abort()
    return new Error(`The reader failed: ${error.stack}`, { cause: error })
  })
  try {
    for (let round = 1; round <= rounds && !stop.signal.aborted; round++) {
      const before = history.acknowledged
      await writeUntilKilled(join(import.meta.dirname, 'writer.js'), [path, log, seed, round], random)
      history.endLog()
      await afterKill(path)
      // Some recoveries are left to the next writer, which may be killed in them.
      if (random() < 0.7 || round === rounds) await recover(path, history)
      yield history.acknowledged - before
    }
  } finally {
    stop.abort()
    await reading
  }
  if ((await reading) !== undefined) throw await reading
}
