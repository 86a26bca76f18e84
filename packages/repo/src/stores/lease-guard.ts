import { withLinkedSignal } from '@stowage/datastore-core/internal'
import type { NotOpenError } from '@stowage/interface-datastore'
import type { HeldLock } from '../lock/repo-lock.js'
import type { Gate } from './write-gate.js'

/**
 * Lets a write through to a store only while the repo's lock is held, and aborts it when the lock is lost.
 * It sits beneath the repo's own queues, so it also stops writes that were accepted earlier and are waiting.
 */
export function leaseGuard(lock: HeldLock, lost: () => NotOpenError): Gate {
  return async (_writes, options, begin) => {
    if (lock.isHeld?.() === false) throw lost()
    const { signal } = lock
    try {
      return await withLinkedSignal([signal, options.signal], (linked) => begin({ signal: linked }))
    } catch (error) {
      throw signal?.aborted ? lost() : error
    }
  }
}
