import { setTimeout as sleep } from 'node:timers/promises'
import { abortable, onAbort, throwIfAborted } from '@stowage/datastore-core/internal'
import { CompactedError, OperationFailedError } from '@stowage/interface-datastore'
import type { EtcdClient } from './wire/client.js'
import { classify, failedWith } from './wire/failures.js'
import { RANGE, WATCH, type WatchResponse } from './wire/messages.js'

const PAUSE = 200
/** A member cancels a watch for an expired token as it does for a lack of rights, so a cancelled watch is retried. */
const MAX_REFUSALS = 3

type Target = { key: Uint8Array; end?: Uint8Array }

/** Reads the cluster's revision. The call also finds a member that has a leader, and renews the login. */
export async function revisionNow(
  client: EtcdClient,
  { key }: Target,
  signal?: AbortSignal,
): Promise<number> {
  return Number((await client.ask(RANGE, { key, keysOnly: true }, { signal })).header.revision)
}

/** Yields each change after a revision once, through any number of lost connections, until the signal aborts. */
export async function* watchFrom(
  client: EtcdClient,
  target: Target,
  revision: number,
  signal: AbortSignal,
): AsyncGenerator<WatchResponse['events'][number]> {
  let seen = revision
  for (let refusals = 0; ; await recover(client, target, signal)) {
    // Resumes at the last revision seen, not after it: etcd can drop the deletes of the revision that it compacts to.
    for await (const { header, events, created, cancelled, compacted, reason } of answers(
      client,
      target,
      seen,
      signal,
    )) {
      if (Number(compacted) > 0) {
        throw new CompactedError(
          `The watch has missed changes: ${client.label} has compacted its history up to revision ${compacted}, ` +
            `and the watch was at ${seen}. Watch again, then query to catch up.`,
        )
      }
      refusals = cancelled ? refusals + 1 : 0
      if (refusals >= MAX_REFUSALS) throw new Error(reason)
      if (cancelled) break
      // The changes of one revision always come in one answer, and an empty one tells that none is outstanding.
      for (const event of events) if (Number(event.entry.modified) > seen) yield event
      if (!created) seen = Math.max(seen, Number(events.at(-1)?.entry.modified ?? header.revision))
    }
  }
}

/** The answers of one watch stream, until its connection ends. */
async function* answers(
  client: EtcdClient,
  target: Target,
  revision: number,
  signal: AbortSignal,
): AsyncGenerator<WatchResponse> {
  throwIfAborted(signal)
  const [opened] = await Promise.allSettled([client.stream(WATCH)])
  if (opened.status === 'rejected') return
  // Cancelling the stream emits an error, at a time when nothing else is listening.
  const stream = opened.value.on('error', () => {})
  const unsubscribe = onAbort(signal, () => stream.cancel())
  try {
    stream.write({ create: { ...target, revision, progress: true } })
    yield* stream
  } catch (error) {
    if (failedWith(error, 'answerTooLarge'))
      throw new OperationFailedError('The watch fell too far behind. Watch again, then query to catch up.', {
        cause: error,
      })
    if (classify(error) === 'refused') throw error
  } finally {
    unsubscribe()
    stream.cancel()
  }
}

async function recover(client: EtcdClient, target: Target, signal: AbortSignal): Promise<void> {
  for (;;) {
    throwIfAborted(signal)
    await abortable(sleep(PAUSE), signal)
    try {
      return void (await revisionNow(client, target, signal))
    } catch (error) {
      const { cause } = error as Error
      if (!signal.aborted && ['refused', 'login'].includes(classify(cause ?? error))) throw error
    }
  }
}
