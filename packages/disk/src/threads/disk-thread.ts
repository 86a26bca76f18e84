import { Worker } from 'node:worker_threads'
import { WORKER_SOURCE } from '#worker-source'
import type { Call } from '../disk.js'
import { copyToShared, sharedBuffers } from './shared-buffers.js'
import type { Reply } from './worker.js'

const IDLE_LIFETIME = 10_000
/** A call that takes no more milliseconds than this was answered from the cache. */
const WARM_CALL_TIME = 0.05
/** Room for any group of blocks. The system gives memory only to the part that is used. */
const WRITE_BUFFER_BYTES = 16 * 1024 * 1024

export interface Job {
  calls: readonly Call[]
  writes: boolean
  resolve(outcomes: unknown[]): void
  reject(error: unknown): void
}

interface Listener {
  /** The thread has started, or ended a job. */
  onFree(): void
  /** The thread takes no more jobs. */
  onGone(): void
}

/** A worker thread that runs jobs in order. It keeps the process alive only while it has some. */
export class DiskThread {
  readonly jobs: Job[] = []
  started = false
  /** Milliseconds that its last job took. */
  lastTime = 0
  /** Whether the calls of its last job were so quick that none can have waited for the disk. */
  isWarm = true
  readonly #worker: Worker
  /** Shared memory for the bytes to write. A new buffer for each job would keep the garbage collector busy. */
  #writeBuffer: Buffer | undefined

  constructor({ onFree, onGone }: Listener) {
    const worker = new Worker(WORKER_SOURCE, { eval: true, execArgv: [], env: {} })
    const idleTimer = setTimeout(() => {
      if (!this.started || this.jobs.length > 0) return
      void worker.terminate()
      onGone()
    }, IDLE_LIFETIME).unref()

    worker.on('message', ({ outcomes, time }: Reply) => {
      this.started = true
      this.lastTime = time
      this.isWarm = time <= 1 + outcomes.length * WARM_CALL_TIME
      this.jobs.shift()?.resolve(outcomes)
      if (this.jobs.length === 0) {
        worker.unref()
        idleTimer.refresh()
      }
      onFree()
    })
    const fail = (error: unknown): void => {
      for (const job of this.jobs.splice(0)) job.reject(error)
      onGone()
    }
    worker.on('error', fail)
    worker.on('exit', (code) => fail(new Error(`a disk thread exited with code ${code}`)))
    this.#worker = worker
  }

  /** There is one write buffer, so a job that writes may be sent only to a thread that has no other job. */
  send(job: Job): void {
    try {
      this.#worker.postMessage(...this.#pack(job.calls))
    } catch (error) {
      job.reject(error)
      return
    }
    if (this.jobs.push(job) === 1) this.#worker.ref()
  }

  /** Posting a view would copy the whole buffer behind it. So its bytes go into the write buffer, or else into a copy. */
  #pack(calls: readonly Call[]): [message: Call[], copies: ArrayBuffer[]] {
    const copies: ArrayBuffer[] = []
    let used = 0
    const pack = (call: Call): Call => {
      if (call.op === 'inOrder') return { ...call, calls: call.calls.map(pack) }
      if ((call.op !== 'write' && call.op !== 'writeAt') || sharedBuffers.owns(call.bytes)) return call
      if (call.op === 'writeAt' && call.bytes.buffer instanceof SharedArrayBuffer) return call
      const { length } = call.bytes
      if (length === 0 || used + length > WRITE_BUFFER_BYTES) {
        const bytes = new Uint8Array(call.bytes)
        copies.push(bytes.buffer)
        return { ...call, bytes }
      }
      this.#writeBuffer ??= Buffer.from(new SharedArrayBuffer(WRITE_BUFFER_BYTES))
      used = copyToShared(call.bytes, this.#writeBuffer, used)
      return { ...call, bytes: new Uint8Array(this.#writeBuffer.buffer, used - length, length) }
    }
    return [calls.map(pack), copies]
  }
}
