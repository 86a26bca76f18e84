import fs from 'node:fs'
import { availableParallelism } from 'node:os'
import { slices } from '@stowage/datastore-core/internal'
import type { Call, Disk, Outcome } from '../disk.js'
import { type Failure, systemCalls } from '../system-calls.js'
import { DiskThread, type Job } from './disk-thread.js'

const CORES = availableParallelism()
/** Also the most files that all stores of a process have open at once. */
const MAX_THREADS = 4
/** One thread stays free for reads. */
const MAX_WRITING_THREADS = MAX_THREADS - 1
/** Writes that do not wait keep a core busy, and more of them than cores would only hold up the application. */
const MAX_BUSY_THREADS = Math.min(MAX_WRITING_THREADS, CORES)
/** Another thread costs memory and a slow start, so there is none until a job has waited this many milliseconds. */
const PATIENCE = 2
/** While sizes come from the cache, more threads than spare cores would only take time from the application. */
const WARM_PATIENCE = 50
const MAX_READS_IN_LINE = 4

type QueuedJob = Job & { queued: number }

/** `touch` counts as a read, since a lock that is refreshed by it would lapse behind slow flushes. */
const READS = ['read', 'size', 'stat', 'list', 'touch']
/** Whether a call waits for the disk. A delete may have to read the file's inode, and to discard its blocks. */
const waits = (call: Call): boolean =>
  call.op.startsWith('flush') ||
  call.op === 'unlink' ||
  call.op === 'removeTree' ||
  (call.op === 'write' && call.flush)

/**
 * The real disk, reached through a few worker threads that start on demand and keep no process alive.
 * Where no thread can start, calls block the main thread instead.
 */
class ThreadedDisk implements Disk {
  #threads: DiskThread[] = []
  #queue: QueuedJob[] = []
  #reminder: NodeJS.Timeout | undefined

  async run<C extends Call>(calls: readonly C[]): Promise<Array<Outcome<C['op']>>> {
    return (await this.#outcomesOf(calls)).map(revive) as Array<Outcome<C['op']>>
  }

  #outcomesOf(calls: readonly Call[]): Promise<unknown[]> {
    const [first] = calls
    if (first?.op === 'flushAll' && calls.length === 1) return Promise.all([first.syncfs.flush(first.files)])
    if (!calls.some(waits)) return this.#enqueue(calls, first !== undefined && !READS.includes(first.op))
    // Side by side their waits overlap, and flushes share the file system's journal commits.
    const shares = [...slices(calls, Math.ceil(calls.length / MAX_WRITING_THREADS))]
    return Promise.all(shares.map((share) => this.#enqueue(share, true))).then((parts) => parts.flat())
  }

  #enqueue(calls: readonly Call[], writes: boolean): Promise<unknown[]> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ calls, writes, queued: performance.now(), resolve, reject })
      this.#dispatch()
    })
  }

  /** Jobs begin in order, so that none waits for ever. Only reads pass a write that other writes hold back. */
  #dispatch(mayStart = true): void {
    let writing = this.#threads.filter(({ jobs }) => jobs[0]?.writes).length
    let holdsWrites = false
    let waiting: QueuedJob | undefined
    for (let at = 0; at < this.#queue.length; ) {
      const job = this.#queue[at] as QueuedJob
      if (job.writes)
        holdsWrites ||= writing >= (job.calls.some(waits) ? MAX_WRITING_THREADS : MAX_BUSY_THREADS)
      if (job.writes && holdsWrites) {
        at++
        continue
      }
      const thread = this.#threadFor(job)
      if (thread === undefined) {
        waiting = job
        break
      }
      this.#queue.splice(at, 1)
      thread.send(job)
      if (job.writes) writing++
    }

    const { length } = this.#threads
    const canGrow = length < MAX_THREADS && this.#threads.every(({ started }) => started)
    if (mayStart && canGrow && waiting !== undefined) {
      if (length === 0 || performance.now() - waiting.queued >= this.#patienceOf(waiting)) this.#start()
      else this.#reminder ??= setTimeout(this.#remind, PATIENCE).unref()
    }
    if (this.#threads.length === 0)
      for (const job of this.#queue.splice(0)) job.resolve(systemCalls(fs, job.calls))
  }

  #patienceOf({ calls }: Job): number {
    const isLight =
      calls[0]?.op === 'size' && this.#threads.every(({ isWarm, jobs }) => isWarm && !jobs[0]?.writes)
    return isLight && this.#threads.length >= CORES - 1 ? WARM_PATIENCE : PATIENCE
  }

  /** Waking a thread takes longer than reads from the cache do, so these line up at one that is awake. */
  #threadFor(job: Job): DiskThread | undefined {
    const readsQuickly = ({ jobs, lastTime }: DiskThread): boolean =>
      jobs[0]?.writes === false && jobs.length < MAX_READS_IN_LINE && lastTime < PATIENCE
    return (
      (job.writes ? undefined : this.#threads.find(readsQuickly)) ??
      this.#threads.find(({ started, jobs }) => started && jobs.length === 0)
    )
  }

  readonly #remind = (): void => {
    this.#reminder = undefined
    this.#dispatch()
  }

  #start(): void {
    try {
      const thread: DiskThread = new DiskThread({
        onFree: () => this.#dispatch(),
        onGone: () => {
          if (!this.#threads.includes(thread)) return
          this.#threads = this.#threads.filter((other) => other !== thread)
          this.#dispatch(thread.started)
        },
      })
      this.#threads.push(thread)
    } catch {
      // The threads that there are do the work, or else the main thread.
    }
  }
}

function revive(outcome: unknown): unknown {
  const failure = typeof outcome === 'object' ? (outcome as Partial<Failure> | null)?.failure : undefined
  return failure === undefined ? outcome : Object.assign(new Error(failure.message), failure)
}

export const threadedDisk: Disk = new ThreadedDisk()
