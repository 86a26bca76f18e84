import { checkCall, kindOf } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  InvalidParametersError,
  LockExistsError,
  StaleTokenError,
} from '@stowage/interface-datastore'

const DAY = 24 * 3_600_000

/** One holding of a lock. It is plain data, which can be passed to another process. */
export interface Claim {
  name: string
  /** The fencing token. It is higher than that of every earlier holder that this one had to exclude. */
  token: number
}

export interface LockOptions extends AbortOptions {
  /** Shared holders exclude only exclusive ones. The default is `false`. */
  shared?: boolean | undefined
  /** Milliseconds that the lock outlives its last renewal, from 1,000 to a day. The default is 10,000. */
  ttl?: number | undefined
  /** Milliseconds to wait for it, in order of arrival: up to a day, or `Infinity`. The default is 0. */
  wait?: number | undefined
  /** With `false`, it is the caller that has to renew it. */
  autoRenew?: boolean | undefined
}

export type Terms = Required<Omit<LockOptions, 'signal'>> & AbortOptions

export function termsOf(name: string, options: LockOptions): Terms {
  checkName(name)
  const { signal } = checkCall('a lock', options, {
    shared: 'boolean',
    ttl: 'number',
    wait: 'number',
    autoRenew: 'boolean',
  })
  const { shared = false, ttl = 10_000, wait = 0, autoRenew = true } = options
  if (!(ttl >= 1000 && ttl <= DAY))
    throw new InvalidParametersError(`A lock's ttl is from 1000 to ${DAY} milliseconds, not ${ttl}.`)
  if (!(wait >= 0 && (wait <= DAY || wait === Infinity)))
    throw new InvalidParametersError(`The wait for a lock is from 0 to ${DAY} milliseconds, not ${wait}.`)
  return { shared, ttl, wait, autoRenew, signal }
}

export function checkClaim(claim: Claim): Claim {
  if (!Number.isSafeInteger(claim?.token))
    throw new InvalidParametersError(
      `Expected a lock's { name, token }, with a whole number as token, not ${kindOf(claim?.token)}.`,
    )
  return { name: checkName(claim.name), token: claim.token }
}

export function checkName(name: string): string {
  if (typeof name === 'string' && /^[^\p{Cc}\p{Cs}]{1,255}$/u.test(name)) return name
  const given = typeof name === 'string' ? JSON.stringify(name) : kindOf(name)
  throw new InvalidParametersError(
    `A lock's name is 1 to 255 characters of text, without control characters, not ${given}.`,
  )
}

export function lockTaken(name: string, wait: number): LockExistsError {
  return new LockExistsError(
    `The lock ${JSON.stringify(name)} is ${wait > 0 ? `still held after ${wait} ms` : 'held'}. Try again, or wait longer.`,
  )
}

export function staleToken({ name, token }: Claim): StaleTokenError {
  return new StaleTokenError(
    `The token ${token} does not hold the lock ${JSON.stringify(name)} here: it was released, its lease ran out, or it is from elsewhere. Acquire it again.`,
  )
}
