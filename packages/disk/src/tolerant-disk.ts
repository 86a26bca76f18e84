import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode } from '@stowage/datastore-core/internal'
import type { Call, Disk, Outcome } from './disk.js'

const RETRY_DELAYS = [10, 20, 40, 80, 160, 320]

/** What to try again, if the failure is of a kind that may pass. */
function retryOf(call: Call, outcome: unknown): Call | undefined {
  if (!(outcome instanceof Error)) return undefined
  // The process shares its descriptors with the application, which may be about to free some.
  if (hasCode(outcome, 'EMFILE', 'ENFILE')) return call
  // On Windows a reader or a virus scanner blocks a file for a moment.
  if (!hasCode(outcome, 'EPERM', 'EBUSY')) return undefined
  if (call.op === 'write' && (outcome as NodeJS.ErrnoException).syscall === 'rename')
    return { op: 'rename', path: call.path, to: call.to as string, replace: call.flush }
  return call.op === 'rename' || call.op === 'unlink' ? call : undefined
}

/** Retries failures that tend to pass, and accepts file systems that have no way to flush a folder. */
export function tolerant(disk: Disk): Disk {
  return {
    async run<C extends Call>(calls: readonly C[]): Promise<Array<Outcome<C['op']>>> {
      if (calls.length === 0) return []
      const outcomes = await disk.run(calls)
      if (!outcomes.some((outcome) => outcome instanceof Error)) return outcomes
      for (const [at, call] of calls.entries()) {
        if (call.op === 'flushFolder' && hasCode(outcomes[at], 'EINVAL', 'ENOTSUP')) {
          outcomes[at] = true as Outcome<C['op']>
        }
      }
      for (const delay of RETRY_DELAYS) {
        const failed = calls.flatMap((call, at) => {
          const retry = retryOf(call, outcomes[at])
          return retry === undefined ? [] : { retry, at }
        })
        if (failed.length === 0) break
        await sleep(delay)
        const retried = await disk.run(failed.map(({ retry }) => retry))
        for (const [n, { at }] of failed.entries()) outcomes[at] = retried[n] as Outcome<C['op']>
      }
      return outcomes
    },
  }
}
