import { fork } from 'node:child_process'
import { readlinkSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { now } from './journal.js'

/** How long a worker waits for a silent one. It is longer than a new owner waits for the others. */
export const TIMEOUT = 3000
const COUNT = 4

/** The four processes of a shared repo. One that is killed is replaced. */
export class Workers {
  /** Every SIGSTOP, as `{ pid, start, end }`. */
  stops = []
  #folder
  #seed
  #running = new Set()
  #started = 0
  #fail
  /** Rejects when a worker ends by itself. */
  failure = new Promise((_, reject) => (this.#fail = reject))

  constructor(folder, seed) {
    this.#folder = folder
    this.#seed = seed
    this.failure.catch(() => {})
  }

  get all() {
    return [...this.#running]
  }

  /** `undefined` between two owners. */
  get owner() {
    try {
      const pid = Number(readlinkSync(join(this.#folder, 'repo/repo.shared/owner')).split('.')[2])
      return this.all.find(({ child }) => child.pid === pid)
    } catch (error) {
      if (error.code === 'ENOENT') return undefined
      throw error
    }
  }

  /** Resolves when the new workers are about to open the repo. */
  async fill() {
    const added = Array.from({ length: COUNT - this.#running.size }, () => this.#start())
    await Promise.all(added.map(({ loaded }) => loaded))
  }

  async kill(worker) {
    this.#running.delete(worker)
    worker.child.kill('SIGKILL')
    await worker.exited
  }

  /** Does not wait for the worker to resume. */
  pause(worker, time) {
    if (worker.paused !== undefined) return
    const stop = { pid: worker.child.pid, start: now(), end: Infinity }
    this.stops.push(stop)
    worker.child.kill('SIGSTOP')
    worker.paused = Promise.race([sleep(time), worker.exited]).then(() => {
      worker.child.kill('SIGCONT')
      stop.end = now()
      worker.paused = undefined
    })
  }

  /** A worker that has been killed cannot be told, which is no fault. */
  tell({ child }, order) {
    child.send(order, () => {})
  }

  /** Resolves to whether the backup was finished. */
  async backUp(worker) {
    await worker.loaded
    this.tell(worker, 'backup')
    return (await this.#nextMessage(worker))?.isBackedUp === true
  }

  /** Lets the calls in flight end, and has each worker close the repo. */
  async end() {
    for (const worker of this.all) this.tell(worker, 'end')
    await Promise.all(this.all.map(({ exited }) => exited))
  }

  async killAll() {
    await Promise.all(this.all.map((worker) => this.kill(worker)))
  }

  #start() {
    const name = `w${++this.#started}`
    const args = [this.#folder, name, this.#seed, TIMEOUT]
    const stdio = ['ignore', 'ignore', 'pipe', 'ipc']
    const child = fork(join(import.meta.dirname, 'worker.js'), args, { stdio, execArgv: [] })
    let output = ''
    child.stderr.on('data', (text) => (output += text))
    const worker = { child, exited: new Promise((resolve) => child.once('close', resolve)) }
    worker.loaded = this.#nextMessage(worker)
    // A warning is a fault too.
    worker.exited.then((code) => {
      if (output !== '' || (code !== 0 && this.#running.has(worker)))
        this.#fail(new Error(`Worker ${name} (process ${child.pid}) has failed: ${output}`))
    })
    this.#running.add(worker)
    return worker
  }

  /** `undefined` if the worker ends first. */
  #nextMessage({ child, exited }) {
    return Promise.race([new Promise((resolve) => child.once('message', resolve)), exited.then(() => {})])
  }
}
