import { threadedDisk } from '@stowage/disk/internal'
import { onTestFinished, vi } from 'vitest'

/** The real disk, whatever stands at the seam. */
export const runOnDisk = threadedDisk.run.bind(threadedDisk)

/** Puts `run` in the place of the real disk, for all packages, until the test ends or the result is called. */
export function replaceDisk(run) {
  const spy = vi.spyOn(threadedDisk, 'run').mockImplementation(run)
  const restore = () => spy.mockRestore()
  onTestFinished(restore)
  return restore
}

/** Fails the next call that matches, which has to be alone in its list. */
export function failNextCall(matches, error) {
  const restore = replaceDisk(async (calls) => {
    if (calls.length !== 1 || !matches(calls[0])) return runOnDisk(calls)
    restore()
    return [error]
  })
}
