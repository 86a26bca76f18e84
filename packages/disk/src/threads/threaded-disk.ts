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
/** Another thread costs memory and a slow start, so none is started until a job has waited this many milliseconds. */
const START_DELAY = 2
/** The same delay while sizes come from the cache: more threads than spare cores would only slow the application. */
const WARM_START_DELAY = 50
const MAX_QUEUED_READS = 4

type QueuedJob = Job & { queued: number }

/** `touch` counts as a read, since a lock that is refreshed by it would lapse behind slow flushes. */
const READS = ['read', 'readSmall', 'readRanges', 'size', 'stat', 'list', 'touch']
/** Whether a call waits for the disk. A delete may have to read the file's inode, and to discard its blocks. */
const waitsForDisk = (call: Call): boolean =>
  call.op.startsWith('flush') ||
  call.op === 'unlink' ||
  call.op === 'removeTree' ||
  (call.op === 'inOrder' && call.calls.some(waitsForDisk)) ||
  (call.op === 'write' && call.flush)

/**
 * The real disk, reached through a few worker threads that start on demand and keep no process alive.
 * Where no thread can start, calls block the main thread instead.
 */
class ThreadedDisk implements Disk {
  #threads: DiskThread[] = []
  #queue: QueuedJob[] = []
  #dispatchTimer: NodeJS.Timeout | undefined

  async run<C extends Call>(calls: readonly C[]): Promise<Array<Outcome<C['op']>>> {
    return (await this.#outcomesOf(calls)).map(withErrorRestored) as Array<Outcome<C['op']>>
  }

  #outcomesOf(calls: readonly Call[]): Promise<unknown[]> {
    const [first] = calls
    if (first?.op === 'flushAll' && calls.length === 1) return Promise.all([first.syncfs.flush(first.files)])
    if (!calls.some(waitsForDisk))
      return this.#enqueue(calls, first !== undefined && !READS.includes(first.op))
    // Side by side their waits overlap, and flushes share the file system's journal commits.
    const parts = [...slices(calls, Math.ceil(calls.length / MAX_WRITING_THREADS))]
    return Promise.all(parts.map((part) => this.#enqueue(part, true))).then((outcomes) => outcomes.flat())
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
        holdsWrites ||= writing >= (job.calls.some(waitsForDisk) ? MAX_WRITING_THREADS : MAX_BUSY_THREADS)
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
      if (length === 0 || performance.now() - waiting.queued >= this.#startDelayFor(waiting)) this.#start()
      else this.#dispatchTimer ??= setTimeout(this.#dispatchAgain, START_DELAY).unref()
    }
    if (this.#threads.length === 0)
      for (const job of this.#queue.splice(0)) job.resolve(systemCalls(fs, job.calls))
  }

  #startDelayFor({ calls }: Job): number {
    const isLight =
      calls[0]?.op === 'size' && this.#threads.every(({ isWarm, jobs }) => isWarm && !jobs[0]?.writes)
    return isLight && this.#threads.length >= CORES - 1 ? WARM_START_DELAY : START_DELAY
  }

  /** Waking a thread takes longer than reads from the cache do, so reads are queued at one that is awake. */
  #threadFor(job: Job): DiskThread | undefined {
    const readsQuickly = ({ jobs, lastTime }: DiskThread): boolean =>
      jobs[0]?.writes === false && jobs.length < MAX_QUEUED_READS && lastTime < START_DELAY
    return (
      (job.writes ? undefined : this.#threads.find(readsQuickly)) ??
      this.#threads.find(({ started, jobs }) => started && jobs.length === 0)
    )
  }

  readonly #dispatchAgain = (): void => {
    this.#dispatchTimer = undefined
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

function withErrorRestored(outcome: unknown): unknown {
  const failure = typeof outcome === 'object' ? (outcome as Partial<Failure> | null)?.failure : undefined
  return failure === undefined ? outcome : Object.assign(new Error(failure.message), failure)
}

export const threadedDisk: Disk = new ThreadedDisk()
