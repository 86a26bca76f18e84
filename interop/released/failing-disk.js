import { threadedDisk } from '@stowage/disk/internal'

/** Runs `work`, which has to reject, while the real disk fails each list of calls that has a match. */
export async function interrupt(matches, work) {
  const { run } = threadedDisk
  const error = Object.assign(new Error('EIO'), { code: 'EIO' })
  threadedDisk.run = async (calls) =>
    calls.some(matches) ? calls.map(() => error) : await run.call(threadedDisk, calls)
  const [{ status }] = await Promise.allSettled([work()])
  threadedDisk.run = run
  if (status !== 'rejected') throw new Error('The fault was not met.')
}
