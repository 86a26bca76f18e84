import { withAdvice } from '@stowage/datastore-core/internal'
import { LockExistsError } from '@stowage/interface-datastore'

export interface HeldLock {
  /** Frees the lock. */
  close(): Promise<void> | void
  /** Aborts if the lock is lost while it is held. The repo then closes itself. */
  signal?: AbortSignal
  /** For a lock that can lapse unnoticed, as a lease does in a paused process. Asked before every write. */
  isHeld?(): boolean
}

export interface RepoLock {
  /** Takes the lock of the repo at a path, or rejects if someone else has it. */
  lock(dir: string): Promise<HeldLock>
  /** Whether anyone, the caller included, holds the lock. */
  locked(dir: string): Promise<boolean>
}

export function lockedBy(dir: string, holder: string): LockExistsError {
  return withAdvice(new LockExistsError(`Repo ${dir} is locked by ${holder}.`), 'Stop it and try again.', {
    kind: 'openReadOnly',
    text: ', or open the repo with readOnly.',
  })
}

export function sharedBy(dir: string, owner: string): LockExistsError {
  return withAdvice(
    new LockExistsError(`Repo ${dir} is locked by the processes that share it, such as ${owner}.`),
    'Stop them and try again.',
    { kind: 'openShared', text: ', or open the repo with shared or readOnly.' },
  )
}
