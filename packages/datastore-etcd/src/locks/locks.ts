import { checkCall, explain, LeaseRenewer, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, LockExistsError, OperationFailedError } from '@stowage/interface-datastore'
import type { EtcdClient } from '../wire/client.js'
import { GRANT, type Int64 } from '../wire/messages.js'
import type { LockQueue } from './lock-queue.js'
import {
  type Claim,
  checkClaim,
  checkName,
  type LockOptions,
  lockTaken,
  staleToken,
  type Terms,
  termsOf,
} from './terms.js'

/** A renewal waits for one member for this fraction of the lease, which leaves time to try others. */
const RENEWAL_TIMEOUT_FRACTION = 1 / 8

export interface NamedLock extends Claim, AsyncDisposable {
  /** Aborts when renewing has failed for so long that the lock may be lost. */
  readonly signal: AbortSignal
  /** Can be repeated. */
  release(): Promise<void>
}

/** Named locks in etcd. They need no open store, and closing it releases none. */
export interface EtcdLocks {
  /** Rejects with `LockExistsError` if the lock is not free within `wait`. */
  acquire(name: string, options?: LockOptions): Promise<NamedLock>
  /** Asks etcd, so the answer may be out of date when it comes. To guard a write, use `fencedBy`. */
  isHeld(claim: Claim, options?: AbortOptions): Promise<boolean>
  /** Starts the lease afresh. Rejects with `StaleTokenError` if it has ended. */
  renew(claim: Claim, options?: AbortOptions): Promise<void>
  /** Does nothing if the claim holds the lock no more. */
  release(claim: Claim, options?: AbortOptions): Promise<void>
  /** An exclusive lock for the `lock` option of `Repo`. */
  forRepo(
    name: string,
    options?: Pick<LockOptions, 'ttl' | 'wait'>,
  ): {
    lock(dir: string): Promise<{ signal: AbortSignal; isHeld(): boolean; close(): Promise<void> }>
    locked(): Promise<boolean>
  }
}

export function etcdLocks(client: EtcdClient, queueOf: (name: string) => LockQueue): EtcdLocks {
  async function using<T>(name: string, work: (queue: LockQueue) => Promise<T>): Promise<T> {
    try {
      return await work(queueOf(name))
    } catch (error) {
      throw explain(error, OperationFailedError, `use the lock ${JSON.stringify(name)} in ${client.label}`)
    }
  }

  async function withHolder<T>(
    given: Claim,
    options: AbortOptions = {},
    work: (queue: LockQueue, lease: Int64 | undefined) => Promise<T>,
  ): Promise<T> {
    const { name, token } = checkClaim(given)
    checkCall('a lock', options)
    return await using(name, async (queue) => work(queue, (await queue.holder(token, options))?.lease))
  }

  async function take(
    name: string,
    options: LockOptions,
  ): Promise<{ lock: NamedLock; renewer: LeaseRenewer }> {
    const terms = termsOf(name, options)
    const { token, renewer, leave } = await using(name, (queue) => waitInQueue(client, queue, name, terms))
    const release = (): Promise<void> => using(name, leave)
    return { lock: { name, token, signal: renewer.signal, release, [Symbol.asyncDispose]: release }, renewer }
  }

  return {
    acquire: async (name, options = {}) => (await take(name, options)).lock,
    isHeld: (claim, options) => withHolder(claim, options, async (_, lease) => lease !== undefined),
    renew: (claim, options = {}) =>
      withHolder(claim, options, async (queue, lease) => {
        if (lease === undefined || !(await queue.renew(lease, options))) throw staleToken(claim)
      }),
    release: (claim, options = {}) =>
      withHolder(claim, options, async (queue, lease) => {
        if (lease !== undefined) await queue.leave(lease, options)
      }),
    forRepo(name, options = {}) {
      checkName(name)
      checkCall('forRepo', options as AbortOptions, { ttl: 'number', wait: 'number' })
      return {
        async lock(dir) {
          const { lock, renewer } = await take(name, options).catch((cause) => {
            if (!(cause instanceof LockExistsError)) throw cause
            const holder = `the holder of ${JSON.stringify(name)} in ${client.label}`
            throw new LockExistsError(`Repo ${dir} is locked by ${holder}. Stop it and try again.`, { cause })
          })
          // A lost lease is left to run out, so that writes still in flight end before the next holder begins.
          const close = async (): Promise<void> => (renewer.isHeld() ? await lock.release() : undefined)
          return { signal: lock.signal, isHeld: () => renewer.isHeld(), close }
        },
        locked: () => using(name, async (queue) => !(await queue.isEmpty())),
      }
    },
  }
}

/** Joins the lock's queue and waits until it holds the lock. After a failure, it leaves the queue. */
async function waitInQueue(
  client: EtcdClient,
  queue: LockQueue,
  name: string,
  { shared, ttl, wait, autoRenew, signal }: Terms,
): Promise<{ token: number; renewer: LeaseRenewer; leave(): Promise<void> }> {
  const timeout = new AbortController()
  const giveUpAt = performance.now() + wait
  const timer = wait < Infinity ? setTimeout(() => timeout.abort(), wait) : undefined
  let lease: Int64 | undefined
  const renewer = new LeaseRenewer(ttl, (ended) =>
    queue.renew(lease as Int64, { urgentTimeout: ttl * RENEWAL_TIMEOUT_FRACTION, signal: ended }),
  )
  const leave = async (): Promise<void> => {
    void renewer.stop()
    if (lease !== undefined) await queue.leave(lease, {})
  }

  try {
    lease = (await client.ask(GRANT, { ttl: Math.ceil(ttl / 1000) }, { signal })).id
    await renewer.extend()
    const own = await queue.join(lease, shared, { signal })
    for (;;) {
      const standing = await queue.standingOf(own, { signal })
      if (standing === undefined || !renewer.isHeld()) throw new Error('its lease ran out during the wait')
      if (standing.blocker === undefined) {
        // The caller counts the lease from now, and after a wait some of it has gone.
        if (!autoRenew && !(await renewer.extend().finally(() => void renewer.stop()))) continue
        return { token: own.token, renewer, leave }
      }
      if (timeout.signal.aborted || performance.now() >= giveUpAt) throw lockTaken(name, wait)
      await queue.awaitLeaving(standing.blocker, standing.revision, [signal, timeout.signal, renewer.signal])
      throwIfAborted(signal)
    }
  } catch (error) {
    // If etcd cannot be told, the lease runs out.
    await Promise.allSettled([leave()])
    throw error
  } finally {
    clearTimeout(timer)
  }
}
