// Changes a packed store until it is killed, and logs each write that it begins and each that is done.
import { openSync, writeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { PackDatastore } from '@stowage/datastore-pack'
import { seededRandom } from '../../testing/seeded-random.js'
import { KEYS, SEGMENT_BYTES, valueAt } from './contents.js'

const [path, logPath, seed, round] = process.argv.slice(2)
const random = seededRandom(`${seed}.${round}`)
const below = (limit) => Math.floor(random() * limit)
const log = openSync(logPath, 'a')
const note = (...fields) => writeSync(log, `${JSON.stringify(fields)}\n`)
const store = new PackDatastore(path, { sync: random() < 0.7, segmentBytes: SEGMENT_BYTES })
let versions = round * 1e6

/** Notes a write as begun, and gives what the store takes for it. A version of `false` is a delete. */
function begin(number, isPut) {
  const version = isPut && ++versions
  note('begin', number, version)
  return isPut ? { key: KEYS[number], value: valueAt(number, version) } : KEYS[number]
}

async function changeOne(number) {
  const isPut = random() < 0.65
  const write = begin(number, isPut)
  await (isPut ? store.put(write.key, write.value) : store.delete(write))
  note('done', number)
}

async function changeMany(numbers) {
  const isPut = random() < 0.65
  const writes = numbers.map((number) => begin(number, isPut))
  const done = numbers.values()
  for await (const _ of isPut ? store.putMany(writes) : store.deleteMany(writes))
    note('done', done.next().value)
}

// No two of these write the same key, so that each has one write in flight at most.
const LANES = [
  ...[0, 25, 50, 75].map((first) => () => changeOne(first + below(25))),
  () => {
    const [first, span] = [below(KEYS.length), KEYS.length - 100]
    return changeMany(Array.from({ length: 1 + below(120) }, (_, n) => 100 + ((first + n) % span)))
  },
  () => sleep(below(100)).then(() => store.collectGarbage()),
]

// Nothing is left running if the process that was to kill this one dies first.
process.stdin.on('end', () => process.exit(1)).resume()
console.log('loaded')
for (;;) {
  await store.open()
  const until = performance.now() + below(600)
  await Promise.all(
    LANES.map(async (lane) => {
      while (performance.now() < until) await lane()
    }),
  )
  await store.close()
}
