import assert from 'node:assert/strict'
import { appendFileSync, mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { eventually, PeerProcess } from '../../testing/cluster-peer.js'
import { ETCD, startEtcd } from '../../testing/etcd-cluster.js'
import { seededRandom } from '../../testing/seeded-random.js'
import { Admin } from './admin.js'
import { Catalogue } from './catalogue.js'
import { check, checkNothingLost } from './check.js'
import { Customer } from './customer.js'
import { Faults, PEER_TIMEOUT } from './faults.js'

const ROUNDS_PER_CLUSTER = 10
const QUOTAS = { alice: Infinity, bob: Infinity, carol: 250_000 }
/** A round that takes longer than this has hung. */
const DEADLINE = 240_000

/** One cluster, its users, and the gateway from which it fetches. */
class World {
  peers = []
  isStopped = false
  catalogue = new Catalogue()
  #folder
  #seed

  constructor(folder, seed, count) {
    this.#folder = folder
    this.#seed = seed
    this.count = count
    this.admin = new Admin(this)
    this.customers = Object.entries(QUOTAS).map(([name, quota]) => new Customer(this, name, quota))
  }

  /** The pins that must not be lost, as `{ file, min, isCopied }`. */
  get acknowledged() {
    const requests = this.customers.flatMap(({ ledger }) => ledger.acknowledged)
    const ofAdmin = [...this.admin.pins.values()].filter(({ file }) => !this.admin.imported.has(file))
    return [...requests.map(({ file }) => ({ file, min: 2, isCopied: true })), ...ofAdmin]
  }

  randomFor(name) {
    const random = seededRandom(`${this.#seed}.${name}`)
    return Object.assign(random, { of: (items) => items[Math.floor(random() * items.length)] })
  }

  note(line) {
    appendFileSync(join(this.#folder, 'calls.log'), `${new Date().toJSON()} ${line.replaceAll('\n', ' ')}\n`)
  }

  /** Between two calls of a user. It ends a user who is still at work when the cluster is stopped. */
  async rest() {
    await sleep(100)
    assert.ok(!this.isStopped, 'The cluster has been stopped.')
  }

  async start() {
    this.etcd = await startEtcd({ size: 3, parent: this.#folder })
    const settings = {
      ...{
        replication_min: 2,
        replication_max: 2,
        allocate_by: 'pincount',
        peer_timeout: `${PEER_TIMEOUT}ms`,
      },
      ...{ stall_timeout: '5s', scrub_interval: '5s', scrub_rate: '32MiB' },
      fetch_from: [await this.catalogue.serve((file) => this.#isOffered(file))],
      // Shorter than many faults, so that writes to etcd end with an unknown outcome.
      etcd: { endpoints: this.etcd.endpoints, timeout: '3s' },
    }
    for (const name of ['a', 'b', 'c'])
      this.peers.push(await PeerProcess.create(this.#folder, name, settings))
    await Promise.all(this.peers.map((peer) => eventually(() => peer.start())))
    const [first] = this.peers
    await eventually(async () => assert.equal((await first.ask('api', 'GET /peers')).length, 3))
    for (const customer of this.customers) {
      const { name, quota } = customer.ledger
      const path = `POST /tokens?customer=${name}${quota < Infinity ? `&quota=${quota}` : ''}`
      customer.token = (await eventually(() => first.ask('api', path)))[0].token
    }
  }

  async stop() {
    this.isStopped = true
    this.catalogue.stop()
    await Promise.all([...this.peers.map((peer) => peer.kill()), this.etcd?.stop()])
  }

  /** The source forgets a file that the cluster has acknowledged, so that it cannot make up for a loss. */
  #isOffered(file) {
    const has = (requests) => requests.some((request) => request.file === file)
    const ledgers = this.customers.map(({ ledger }) => ledger)
    if (ledgers.some(({ acknowledged }) => has(acknowledged))) return false
    return (
      this.admin.imported.has(file) ||
      ledgers.some((ledger) => has(ledger.in('sent', 'standing', 'doubtful')))
    )
  }
}

async function* soakOne({ folder, rounds, seed, count }) {
  mkdirSync(folder)
  const world = new World(folder, seed, count)
  let [isOver, users] = [false, []]
  async function watched(step) {
    let timer
    const hung = new Promise((_, reject) => {
      timer = setTimeout(() => reject(new Error('A call has hung.')), DEADLINE)
    })
    const failures = users.map((user) => user.then(() => hung))
    await Promise.race([...failures, hung, step]).finally(() => clearTimeout(timer))
    for (const { name, isRunning, log } of world.peers)
      assert.ok(isRunning, `${name} has ended: ${log.slice(-2000)}`)
  }

  try {
    await watched(world.start())
    users = [world.admin, ...world.customers].map(async (user) => {
      for (; !isOver; await world.rest()) await user.step()
    })
    const faults = new Faults(world)
    for (let round = 1; round <= rounds; round++) {
      await watched(faults.round(round))
      checkNothingLost(world.acknowledged, world.peers)
      if (round < rounds) yield 0
    }
    isOver = true
    await watched(Promise.all(users))
    count('pins checked at the end', await check(world))
  } finally {
    isOver = true
    await world.stop()
    await Promise.allSettled(users)
  }
  const requests = world.customers.flatMap(({ ledger }) => [...ledger.requests.values()])
  count('requests that the quota refused', requests.filter(({ isRefused }) => isRefused).length)
  yield requests.filter(({ wasPinned }) => wasPinned).length + world.admin.pins.size
}

/**
 * As `soak`, for three peers on three members of etcd. The last round of each cluster yields the number of its
 * acknowledged pins. The seed gives the choices, but not how the processes interleave.
 */
export async function* soakCluster({ folder, rounds, seed, figures = {} }) {
  if (!ETCD.found) throw new Error(`etcd is missing. Install it with: ${ETCD.install}`)
  const count = (name, more = 1) => (figures[name] = (figures[name] ?? 0) + more)
  for (let number = 0; number * ROUNDS_PER_CLUSTER < rounds; number++) {
    const own = join(folder, `cluster-${number}`)
    const share = Math.min(ROUNDS_PER_CLUSTER, rounds - number * ROUNDS_PER_CLUSTER)
    yield* soakOne({ folder: own, rounds: share, seed: `${seed}.${number}`, count })
    rmSync(own, { recursive: true })
  }
}
