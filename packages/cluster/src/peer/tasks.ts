import { clientMessage } from '@stowage/http/internal'
import { type Priority, TaskQueue, type Turn } from './task-queue.js'

/** A task's status, as IPFS Cluster names it. A CID without one is `pinned` or `unpinned`, as it is in the storage. */
export type TaskStatus =
  | 'pin_queued'
  | 'pinning'
  | 'pin_error'
  | 'unexpectedly_unpinned'
  | 'unpin_queued'
  | 'unpinning'
  | 'unpin_error'

const [FIRST_PAUSE, MAX_PAUSE, MAX_WAITING_PAUSE] = [500, 300_000, 15_000]

interface Running {
  /** Something has changed since the attempt began, so another follows at once. */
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
export type BatchWork = (tasks: ReadonlyMap<string, Task>, signal: AbortSignal) => Promise<string[]>

/** Runs the work for each CID until it has succeeded since the last change, with growing pauses. */
export class Tasks {
  readonly all = new Map<string, Task>()
  readonly #work: Work
  readonly #batchWork: BatchWork | undefined
  readonly #queue = new TaskQueue()
  readonly #attempts = new Set<Promise<void>>()
  readonly #closing = new AbortController()
  #isStartDue = false

  constructor(work: Work, batchWork?: BatchWork) {
    this.#work = work
    this.#batchWork = batchWork
  }

  add(
    cid: string,
    priority: Priority,
    change: Pick<Task, 'status' | 'mayBePinned' | 'customer'> & { check?: boolean } = {},
  ): void {
    const task = this.all.get(cid) ?? { since: Date.now(), error: '', attempts: 0, checks: 0 }
    const mayBatch = this.#batchWork !== undefined && change.status === 'pin_queued' && !this.all.has(cid)
    this.all.set(cid, task)
    if (change.check) task.checks++
    if ('customer' in change) task.customer = change.customer
    task.mayBePinned ||= change.mayBePinned
    if (task.running !== undefined) return void Object.assign(task.running, { isOutdated: true })
    if (change.status !== undefined)
      Object.assign(task, { status: change.status, since: Date.now(), error: '' })
    clearTimeout(task.timer)
    this.#queue.add(cid, priority, { customer: task.customer, mayBatch })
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
    await Promise.all(this.#attempts)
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
    for (let turn = this.#queue.next(); turn !== undefined; turn = this.#queue.next()) {
      const { isBatch, cids, end } = turn
      const [first] = cids.keys()
      const attempt = (isBatch ? this.#attemptBatch(cids) : this.#attempt(first as string)).finally(() => {
        this.#attempts.delete(attempt)
        end()
        this.#startSoon()
      })
      this.#attempts.add(attempt)
    }
  }

  #begin(cid: string, stop?: AbortController): Task {
    return Object.assign(this.all.get(cid) as Task, { running: { isOutdated: false, stop } })
  }

  /** A failure is not reported, since each CID then has an attempt of its own, which meets the cause again. */
  async #attemptBatch(cids: Turn['cids']): Promise<void> {
    const tasks = new Map(Array.from(cids.keys(), (cid) => [cid, this.#begin(cid)]))
    const [outcome] = await Promise.allSettled([this.#batchWork?.(tasks, this.#closing.signal)])
    const settled = new Set(outcome.status === 'fulfilled' ? outcome.value : [])
    for (const [cid, priority] of cids) {
      const task = tasks.get(cid) as Task
      const isOutdated = task.running?.isOutdated
      task.running = undefined
      if (isOutdated || !settled.has(cid)) this.add(cid, isOutdated ? 'urgent' : priority)
      else this.all.delete(cid)
    }
  }

  async #attempt(cid: string): Promise<void> {
    const stop = new AbortController()
    const task = this.#begin(cid, stop)
    const [outcome] = await Promise.allSettled([this.#work(cid, task, stop.signal)])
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
