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
const [FIRST_PAUSE, MAX_PAUSE, MAX_WAITING_PAUSE] = [500, 300_000, 15_000]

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
  running?: { stop: AbortController; isOutdated: boolean } | undefined
  timer?: NodeJS.Timeout | undefined
}

/** Resolves to `false` if it is waiting for other peers, and has to be run again later. */
export type Work = (cid: string, task: Task, signal: AbortSignal) => Promise<boolean>

/** Runs the work for each CID until it has succeeded since the last change, with growing pauses. */
export class Tasks {
  readonly all = new Map<string, Task>()
  readonly #work: Work
  readonly #queues = { urgent: new Set<string>(), background: new Set<string>() }
  readonly #running = new Set<Promise<void>>()
  #isClosed = false

  constructor(work: Work) {
    this.#work = work
  }

  add(
    cid: string,
    queue: 'urgent' | 'background',
    change: Pick<Task, 'status' | 'mayBePinned'> & { check?: boolean } = {},
  ): void {
    const task = this.all.get(cid) ?? { since: Date.now(), error: '', attempts: 0, checks: 0 }
    this.all.set(cid, task)
    if (change.check) task.checks++
    task.mayBePinned ||= change.mayBePinned
    if (task.running !== undefined) return void Object.assign(task.running, { isOutdated: true })
    if (change.status !== undefined)
      Object.assign(task, { status: change.status, since: Date.now(), error: '' })
    clearTimeout(task.timer)
    if (queue === 'urgent') this.#queues.background.delete(cid)
    if (!this.#queues.urgent.has(cid)) this.#queues[queue].add(cid)
    this.#startSome()
  }

  /** Stops the attempt that is running. Another follows at once. */
  interrupt(cid: string): void {
    const { running } = this.all.get(cid) ?? {}
    if (running === undefined) return
    running.isOutdated = true
    running.stop.abort()
  }

  async close(): Promise<void> {
    this.#isClosed = true
    for (const { running, timer } of this.all.values()) {
      clearTimeout(timer)
      running?.stop.abort()
    }
    await Promise.all(this.#running)
  }

  #startSome(): void {
    const { urgent, background } = this.#queues
    while (!this.#isClosed && this.#running.size < TASKS_AT_ONCE) {
      const queue = urgent.size > 0 || this.#running.size >= BACKGROUND_AT_ONCE ? urgent : background
      const [cid] = queue
      if (cid === undefined) return
      queue.delete(cid)
      const [task, stop] = [this.all.get(cid) as Task, new AbortController()]
      const ended = this.#attempt(cid, task, stop.signal).finally(() => {
        this.#running.delete(ended)
        this.#startSome()
      })
      task.running = { stop, isOutdated: false }
      this.#running.add(ended)
    }
  }

  async #attempt(cid: string, task: Task, signal: AbortSignal): Promise<void> {
    const [outcome] = await Promise.allSettled([this.#work(cid, task, signal)])
    const isOutdated = task.running?.isOutdated
    task.running = undefined
    if (this.#isClosed) return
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
