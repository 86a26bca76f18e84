import { clientMessage } from '@stowage/http/internal'

/** A task's status, as IPFS Cluster names it. A CID without one is `pinned` or `unpinned`, as it is in the storage. */
export type TaskStatus =
  | 'pin_queued'
  | 'pinning'
  | 'pin_error'
  | 'unexpectedly_unpinned'
  | 'unpin_queued'
  | 'unpinning'
  | 'unpin_error'

const TASKS_AT_ONCE = 16
/** Below `TASKS_AT_ONCE`, so that new pins find room, however many old ones are stalling. */
const BACKGROUND_AT_ONCE = 12
/** So that one customer's pins, which may all be stalling, leave room for the others' and for repairs. */
const CUSTOMER_TASKS_AT_ONCE = 4
/** New pins go in batches while at least `MIN_BATCH` of them are waiting. */
const [MIN_BATCH, MAX_BATCH, BATCHES_AT_ONCE] = [16, 1000, 3]
const [FIRST_PAUSE, MAX_PAUSE, MAX_WAITING_PAUSE] = [500, 300_000, 15_000]

type Queue = 'urgent' | 'background'

interface Running {
  queue: Queue
  isOutdated: boolean
  /** A batch is not stopped for one of its pins. */
  stop?: AbortController
}

/** A CID whose local state is not known to be the wanted one. */
export interface Task {
  status?: TaskStatus | undefined
  since: number
  error: string
  attempts: number
  /** Its blocks are to be hashed and mended even if it is pinned. It counts the times that this was asked for. */
  checks: number
  /** An attempt that failed may have made the pin after all. */
  mayBePinned?: boolean | undefined
  /** Set while the pin is only wanted by one customer, who has not been charged for it. */
  customer?: string | undefined
  running?: Running | undefined
  timer?: NodeJS.Timeout | undefined
}

/** Resolves to `false` if it is waiting for other peers, and has to be run again later. */
export type Work = (cid: string, task: Task, signal: AbortSignal) => Promise<boolean>

/** Settles those of some new pins that it can, and resolves to their CIDs. The others then get `Work` of their own. */
export type BatchWork = (cids: string[], signal: AbortSignal) => Promise<string[]>

/** Runs the work for each CID until it has succeeded since the last change, with growing pauses. */
export class Tasks {
  readonly all = new Map<string, Task>()
  readonly #work: Work
  readonly #batchWork: BatchWork | undefined
  readonly #queues = { urgent: new Set<string>(), background: new Set<string>() }
  /** Those of the queued CIDs that are new pins, and have had no attempt. */
  readonly #fresh = new Set<string>()
  /** Each attempt, with the customer that it is for. */
  readonly #running = new Map<Promise<void>, string | undefined>()
  readonly #batches = new Map<Promise<void>, undefined>()
  readonly #closing = new AbortController()
  #isStartDue = false

  constructor(work: Work, batchWork?: BatchWork) {
    this.#work = work
    this.#batchWork = batchWork
  }

  add(
    cid: string,
    queue: Queue,
    change: Pick<Task, 'status' | 'mayBePinned' | 'customer'> & { check?: boolean } = {},
  ): void {
    const task = this.all.get(cid) ?? { since: Date.now(), error: '', attempts: 0, checks: 0 }
    if (this.#batchWork && change.status === 'pin_queued' && !change.customer && !this.all.has(cid))
      this.#fresh.add(cid)
    this.all.set(cid, task)
    if (change.check) task.checks++
    if ('customer' in change) task.customer = change.customer
    task.mayBePinned ||= change.mayBePinned
    if (task.running !== undefined) return void Object.assign(task.running, { isOutdated: true })
    if (change.status !== undefined)
      Object.assign(task, { status: change.status, since: Date.now(), error: '' })
    clearTimeout(task.timer)
    if (queue === 'urgent') this.#queues.background.delete(cid)
    if (!this.#queues.urgent.has(cid)) this.#queues[queue].add(cid)
    this.#startSoon()
  }

  /** Stops the attempt that is running. Another follows at once. */
  interrupt(cid: string): void {
    const { running } = this.all.get(cid) ?? {}
    if (running === undefined) return
    running.isOutdated = true
    running.stop?.abort()
  }

  async close(): Promise<void> {
    this.#closing.abort()
    for (const { running, timer } of this.all.values()) {
      clearTimeout(timer)
      running?.stop?.abort()
    }
    await Promise.all([...this.#running.keys(), ...this.#batches.keys()])
  }

  /** The changes that arrive together are queued first, so that they can make a batch. */
  #startSoon(): void {
    if (this.#isStartDue) return
    this.#isStartDue = true
    setImmediate(() => {
      this.#isStartDue = false
      if (!this.#closing.signal.aborted) this.#startSome()
    })
  }

  #startSome(): void {
    while (this.#fresh.size >= MIN_BATCH && this.#batches.size < BATCHES_AT_ONCE) {
      const cids: string[] = []
      for (const cid of this.#fresh) if (cids.push(cid) === MAX_BATCH) break
      for (const cid of cids) this.#take(cid)
      this.#track(this.#batches, this.#attemptBatch(cids))
    }
    const { urgent, background } = this.#queues
    while (this.#running.size < TASKS_AT_ONCE) {
      const cid =
        this.#nextIn(urgent) ??
        (this.#running.size < BACKGROUND_AT_ONCE ? this.#nextIn(background) : undefined)
      if (cid === undefined) return
      const stop = new AbortController()
      const task = this.#take(cid, stop)
      this.#track(this.#running, this.#attempt(cid, task, stop.signal), task.customer)
    }
  }

  #nextIn(queue: Set<string>): string | undefined {
    const counts = new Map<string | undefined, number>()
    for (const customer of this.#running.values())
      if (customer) counts.set(customer, (counts.get(customer) ?? 0) + 1)
    for (const cid of queue) {
      // During a burst, a new pin waits for a batch, from which a single attempt would take the processor.
      if (this.#fresh.has(cid) && Math.min(this.#fresh.size, queue.size) >= MIN_BATCH) return undefined
      if ((counts.get(this.all.get(cid)?.customer) ?? 0) < CUSTOMER_TASKS_AT_ONCE) return cid
    }
    return undefined
  }

  #take(cid: string, stop?: AbortController): Task {
    const task = this.all.get(cid) as Task
    const queue = this.#queues.urgent.has(cid) ? 'urgent' : 'background'
    this.#queues[queue].delete(cid)
    this.#fresh.delete(cid)
    task.running = { queue, isOutdated: false, stop }
    return task
  }

  #track(running: Map<Promise<void>, string | undefined>, attempt: Promise<void>, customer?: string): void {
    const ended = attempt.finally(() => {
      running.delete(ended)
      this.#startSoon()
    })
    running.set(ended, customer)
  }

  /** A failure is not reported, since each CID then has an attempt of its own, which meets the cause again. */
  async #attemptBatch(cids: string[]): Promise<void> {
    const [outcome] = await Promise.allSettled([this.#batchWork?.(cids, this.#closing.signal)])
    const settled = new Set(outcome.status === 'fulfilled' ? outcome.value : [])
    for (const cid of cids) {
      const task = this.all.get(cid) as Task
      const { isOutdated, queue } = task.running as Running
      task.running = undefined
      if (isOutdated || !settled.has(cid)) this.add(cid, isOutdated ? 'urgent' : queue)
      else this.all.delete(cid)
    }
  }

  async #attempt(cid: string, task: Task, signal: AbortSignal): Promise<void> {
    const [outcome] = await Promise.allSettled([this.#work(cid, task, signal)])
    const isOutdated = task.running?.isOutdated
    task.running = undefined
    if (this.#closing.signal.aborted) return
    if (isOutdated) return this.add(cid, 'urgent')
    if (outcome.status === 'fulfilled' && outcome.value) return void this.all.delete(cid)

    if (outcome.status === 'rejected' && task.status !== undefined) {
      const status = task.status.startsWith('unpin') ? 'unpin_error' : 'pin_error'
      Object.assign(task, { status, since: Date.now(), error: clientMessage(outcome.reason) })
    }
    const pause = Math.min(
      FIRST_PAUSE * 2 ** task.attempts++,
      outcome.status === 'rejected' ? MAX_PAUSE : MAX_WAITING_PAUSE,
    )
    task.timer = setTimeout(() => this.add(cid, 'background'), pause)
  }
}
