import fs from 'node:fs'
import { type Call, type Disk, missingPathError, type Result, runOne } from './disk.js'
import { type Failure, systemCalls } from './system-calls.js'
import { threadedDisk } from './threads/threaded-disk.js'
import { tolerant } from './tolerant-disk.js'

/** The real disk, with retries. Tests see all of its calls by watching `threadedDisk.run`. */
export const localDisk: Disk = tolerant(threadedDisk)

/** Runs a call whose path has to exist. As in `node:fs`, a missing one is an error with the code ENOENT. */
export async function runOrThrow<C extends Call>(call: C): Promise<Result<C['op']>> {
  const result = await runOne(localDisk, call)
  if (result === null) throw missingPathError(call.path)
  return result
}

/** Runs a call on this thread, for a process that is exiting and can wait for no other. `false` if it fails. */
export function runBlocking(call: Call): boolean {
  const [outcome] = systemCalls(fs, [call])
  return outcome !== null && (outcome as Partial<Failure>).failure === undefined
}
