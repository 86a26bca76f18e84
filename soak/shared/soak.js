import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Repo } from '@stowage/repo'
import { CHECKER } from '../../testing/linearizability.js'
import { seededRandom } from '../../testing/seeded-random.js'
import { check } from './check.js'
import { now, readJournals } from './journal.js'
import { stateOf } from './state.js'
import { TIMEOUT, Workers } from './workers.js'

const ROUNDS_PER_REPO = 20
/** A step that takes longer than this has hung. */
const DEADLINE = 90_000
export const KINDS = [
  { blocks: 'flatfs', hasStops: true },
  { blocks: 'pack', hasStops: true },
  { blocks: 'pack', hasStops: false },
  { blocks: 'flatfs', hasStops: false },
]

async function readState(name, path, { readOnly, collects }, start, end) {
  const repo = new Repo(path, { readOnly })
  await repo.open()
  try {
    if (collects) for await (const _ of repo.gc());
    return { name, start, end, ...(await stateOf(repo)) }
  } catch (cause) {
    throw new Error(`In ${name}: ${cause.stack}`, { cause })
  } finally {
    await repo.close()
  }
}

/** The faults of one repo, and the backups that are made meanwhile. */
class Trial {
  backups = []
  #folder
  #random
  #count
  #lastStart

  constructor(folder, seed, count) {
    this.workers = new Workers(folder, seed)
    this.#folder = folder
    this.#random = seededRandom(seed)
    this.#count = count
  }

  /** Ends with one kill. Short waits are the likelier ones, since they end in the middle of a takeover. */
  async round(hasStops) {
    const [workers, random] = [this.workers, this.#random]
    if (workers.all.length < 3 || random() < 0.8) await workers.fill()
    await sleep(random() ** 2 * 1200)
    if (random() < 0.25) {
      workers.tell(this.#choose(0.6), 'close')
      this.#count('closes')
      await sleep(random() * 1500)
    }
    const stop = hasStops ? random() : 1
    if (stop < 0.25) return await this.#missTakeover()
    if (stop < 0.7) {
      const time = random() < 0.4 ? random() * 500 : 2000 + random() * 1.5 * TIMEOUT
      this.#pause(this.#choose(0.6), time)
      await sleep(random() * 1.5 * time)
    }
    await this.#kill()
  }

  /** Nobody writes the backup while it is read. One that was cut off has the moment before, or its own. */
  async backUp(random) {
    const { all } = this.workers
    const start = now()
    const isFinished = await this.workers.backUp(all[Math.floor(random() * all.length)])
    this.#count(isFinished ? 'backups finished' : 'backups cut off')
    if (isFinished) this.#lastStart = start
    if (this.#lastStart === undefined) return
    const name = `backup ${this.backups.length + 1}${isFinished ? '' : ', which was cut off,'}`
    const path = join(this.#folder, 'backup')
    // A switch between two moments that was cut off is finished by opening for writing.
    this.backups.push(await readState(name, path, { readOnly: isFinished }, this.#lastStart, now()))
  }

  /** The new owner then knows neither the holds of the stopped process nor its changes that are in doubt. */
  async #missTakeover() {
    const { workers } = this
    // New workers have neither yet.
    await sleep(1000)
    const time = 3000 + this.#random() * 1.5 * TIMEOUT
    const owner = this.#choose(1)
    this.#pause(
      workers.all.find((worker) => worker !== owner),
      time,
    )
    await this.#kill(owner)
    await sleep(time)
  }

  #pause(worker, time) {
    this.#count('stops')
    this.workers.pause(worker, time)
  }

  async #kill(worker = this.#choose(0.65)) {
    if (worker === this.workers.owner) this.#count('kills of the owner')
    await this.workers.kill(worker)
  }

  #choose(chanceOfOwner) {
    const { all, owner } = this.workers
    const [wantsOwner, any] = [this.#random() < chanceOfOwner, all[Math.floor(this.#random() * all.length)]]
    return (wantsOwner && owner) || any
  }
}

async function* soakOne({ folder, rounds, seed, blocks, hasStops, count }) {
  mkdirSync(join(folder, 'journals'), { recursive: true })
  await new Repo(join(folder, 'repo')).init({}, { blocks })
  const trial = new Trial(folder, seed, count)
  const { workers, backups } = trial
  const failures = [workers.failure]
  async function watched(step) {
    let timer
    const hung = new Promise((_, reject) => {
      timer = setTimeout(() => reject(new Error('A call has hung.')), DEADLINE)
    })
    await Promise.race([...failures, hung, step]).finally(() => clearTimeout(timer))
  }

  let [isOver, backingUp] = [false, undefined]
  try {
    await watched(workers.fill())
    backingUp = (async () => {
      const random = seededRandom(`${seed}.backups`)
      // It goes on after the last round until one backup is finished.
      while (workers.all.length > 0 && (!isOver || backups.length === 0)) await trial.backUp(random)
    })()
    failures.push(backingUp.then(() => workers.failure))
    for (let round = 1; round <= rounds; round++) {
      await watched(trial.round(hasStops))
      if (round < rounds) yield 0
    }
    await watched(workers.fill())
    isOver = true
    await watched(backingUp)
    await watched(workers.end())
  } finally {
    isOver = true
    await workers.killAll()
    await Promise.allSettled([backingUp])
    writeFileSync(join(folder, 'stops.json'), JSON.stringify(workers.stops))
  }
  const last = await readState('the repo', join(folder, 'repo'), { collects: true }, now(), now())
  yield check({ calls: readJournals(join(folder, 'journals')), last, backups, stops: workers.stops, count })
}

/**
 * As `soak`, for a repo that four processes share while they are killed, stopped and closed. The last round of each repo
 * yields the number of all its acknowledged writes. `figures` gets counts of what has happened, by name.
 */
export async function* soakShared({ folder, rounds, seed, figures = {}, kinds = KINDS }) {
  if (!CHECKER.found)
    throw new Error(`The checker of histories is missing. Install it with: ${CHECKER.install}`)
  const count = (name, more = 1) => (figures[name] = (figures[name] ?? 0) + more)
  for (let number = 0; number * ROUNDS_PER_REPO < rounds; number++) {
    const kind = kinds[number % kinds.length]
    const own = join(folder, `${number}-${kind.blocks}`)
    const share = Math.min(ROUNDS_PER_REPO, rounds - number * ROUNDS_PER_REPO)
    yield* soakOne({ ...kind, folder: own, rounds: share, seed: `${seed}.${number}`, count })
    rmSync(own, { recursive: true })
  }
}
