import { status } from '@grpc/grpc-js'
import { CompactedError, LimitExceededError, UnknownOutcomeError } from '@stowage/interface-datastore'

/**
 * - `unsent`: it reached no member, or one turned it away before doing anything. Another may take it.
 * - `login`: the same, for want of a valid token.
 * - `refused`: nothing was done, and asking again would not help.
 * - `unknown`: it may have been carried out.
 */
export type FailureKind = 'unsent' | 'login' | 'refused' | 'unknown'

/** No connection could be made, so the request was not sent. */
export class Unreachable extends Error {}

/**
 * The failures that only their message identifies. etcd gives one gRPC status to many of them: `UNAVAILABLE`, for
 * example, both to a request that it never began and to one that timed out and may still be applied.
 */
const MESSAGES = {
  noLeader: /no leader$/,
  turnedAway: /too many requests|not capable|for learner|proposal dropped|is a future revision/,
  noUser: /user name is empty/,
  staleLogin: /invalid auth token|revision (of auth store|in header) is old/,
  authDisabled: /authentication is not enabled/,
  requestTooLarge: /request is too large|too many operations|^grpc: received message larger/,
  // This one comes from grpc-js, in this process.
  answerTooLarge: /^Received message larger/,
  leaseNotFound: /lease not found/,
  compacted: /has been compacted/,
  noSpace: /space exceeded/,
}

const REFUSALS = [
  status.INVALID_ARGUMENT,
  status.NOT_FOUND,
  status.PERMISSION_DENIED,
  status.FAILED_PRECONDITION,
  status.OUT_OF_RANGE,
  status.UNAUTHENTICATED,
  status.UNIMPLEMENTED,
]

export const reasonOf = (error: unknown): string =>
  ((error as { details?: string }).details || (error as Error).message).replace(
    /\.?( Resolution note:\s*)?\s*$/,
    '',
  )

export const failedWith = (error: unknown, ...names: Array<keyof typeof MESSAGES>): boolean =>
  names.some((name) => MESSAGES[name].test(reasonOf(error)))

/**
 * A failure that is not listed is `unknown`. For example, etcd applies the write that it answers with "space
 * exceeded".
 */
export function classify(error: unknown): FailureKind {
  if (error instanceof Unreachable || failedWith(error, 'noLeader', 'turnedAway')) return 'unsent'
  if (failedWith(error, 'noUser', 'staleLogin')) return 'login'
  return REFUSALS.includes((error as { code: status }).code) || failedWith(error, 'requestTooLarge')
    ? 'refused'
    : 'unknown'
}

/** Turns etcd's refusal into the datastore error for it, or into a plain error if there is none. */
export function explained(cause: unknown, label: string): unknown {
  if (failedWith(cause, 'requestTooLarge')) {
    return new LimitExceededError(
      `The write is too large for ${label} (${reasonOf(cause)}), and nothing was written. Write less at once, ` +
        "or raise etcd's --max-request-bytes from 1.5 MiB or its --max-txn-ops from 128.",
      { cause },
    )
  }
  if (failedWith(cause, 'compacted')) {
    return new CompactedError(
      `The query cannot go on: ${label} has compacted the revision that it reads. Query again.`,
      {
        cause,
      },
    )
  }
  const advice = failedWith(cause, 'noUser') ? '; it needs the options username and password' : ''
  return new Error(reasonOf(cause) + advice, { cause })
}

export function unknownOutcome(cause: unknown, label: string): UnknownOutcomeError {
  const advice = failedWith(cause, 'noSpace')
    ? 'Compact and defragment etcd, and disarm its alarm'
    : 'Read it back before you repeat a write that must happen only once'
  return new UnknownOutcomeError(
    `A write to ${label} may or may not take effect: ${reasonOf(cause)}. ${advice}.`,
    {
      cause,
    },
  )
}
