// One process of a shared repo. It works until it is killed or told to end, and ends with an error at any fault that it sees.
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Repo } from '@stowage/repo'
import { seededRandom } from '../../testing/seeded-random.js'
import { openJournal } from './journal.js'
import { lanesOf } from './lanes.js'

/** The driver checks later that each had a reason. */
const DOCUMENTED = ['ERR_UNKNOWN_OUTCOME', 'ERR_OPERATION_FAILED', 'ERR_LOCK_EXISTS']

const [folder, name, seed, timeout] = process.argv.slice(2)
const random = seededRandom(`${seed}.${name}`)
const record = openJournal(join(folder, 'journals', name))
const repo = new Repo(join(folder, 'repo'), { shared: { timeout: Number(timeout) }, sync: random() < 0.7 })
const orders = new Set()

const attempt = (work) =>
  record({ call: 'attempt' }, work).catch((error) => {
    if (!DOCUMENTED.includes(error.code)) throw error
  })

async function backUp() {
  if (!orders.delete('backup')) return
  const call = await attempt(() => repo.backup(join(folder, 'backup')))
  process.send({ isBackedUp: call !== undefined })
}

async function repeat(work) {
  while (!orders.has('close') && !orders.has('end')) {
    await work()
    await sleep(random() * 40)
  }
}

process.on('message', (order) => orders.add(order))
// Nothing is left running if the driver dies first.
process.on('disconnect', () => process.exit(1))
process.send('loaded')
const lanes = lanesOf(repo, record, random, name)
while (!orders.has('end')) {
  if ((await attempt(() => repo.open())) === undefined) continue
  await Promise.all([backUp, ...lanes.map((lane) => () => attempt(lane))].map(repeat))
  await repo.close()
  orders.delete('close')
}
process.exit(0)
