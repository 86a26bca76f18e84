// The program of a disk thread. The build joins it and its imports into the text that `#worker-source` exports.
import fs from 'node:fs'
import { parentPort } from 'node:worker_threads'
import type { Call, RangesRead } from '../disk.js'
import { systemCalls } from '../system-calls.js'

export interface Reply {
  outcomes: unknown[]
  /** Milliseconds that the calls took. */
  time: number
}

// Nobody reads the stack of an error here, and capturing it is most of the cost of a missing file.
Error.stackTraceLimit = 0

function answer(calls: Call[]): void {
  const start = Date.now()
  const outcomes = systemCalls(fs, calls)
  const results = outcomes.map((outcome) => (outcome as Partial<RangesRead> | null)?.bytes ?? outcome)
  const buffers = results.filter(ArrayBuffer.isView).map((bytes) => bytes.buffer as ArrayBuffer)
  parentPort?.postMessage({ outcomes, time: Date.now() - start } satisfies Reply, buffers)
}

parentPort?.on('message', answer)
// The first reply tells that the thread has started.
answer([])
