import { OpenFailedError } from '@stowage/interface-datastore'
import { lockedBy, type RepoLock } from './repo-lock.js'

/** After a reload, the browser can take a moment to free the lock of the page that has gone. */
const MAX_WAIT = 1000

const nameOf = (dir: string): string => `stowage:${dir}`

/** A Web Lock, which the browser frees when its tab or worker ends. */
export const fsLock: RepoLock = {
  lock: (dir) =>
    new Promise((resolve, reject) => {
      const lost = new AbortController()
      const signal = AbortSignal.timeout(MAX_WAIT)
      const hold = (): Promise<void> =>
        new Promise((free) => {
          const close = async (): Promise<void> => {
            free()
            await ended
          }
          resolve({ close, signal: lost.signal })
        })
      // This rejects if the lock is not granted, and also if it is later stolen.
      const ended = navigator.locks.request(nameOf(dir), { signal }, hold).catch((cause) => {
        lost.abort(cause)
        reject(
          signal.aborted
            ? lockedBy(dir, 'another tab, worker or Repo of this site')
            : new OpenFailedError(`Cannot lock repo ${dir}: ${cause.message}`, { cause }),
        )
      })
    }),

  async locked(dir) {
    const { held = [] } = await navigator.locks.query()
    return held.some(({ name }) => name === nameOf(dir))
  },
}
