import { hasCode, withLinkedSignal } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Span } from '../keyspace.js'
import { watchFrom } from '../watch.js'
import type { EtcdClient } from '../wire/client.js'
import { failedWith } from '../wire/failures.js'
import { createdAt, type Int64, RANGE, RENEW, REVOKE, TXN } from '../wire/messages.js'
import { blockerOf } from './terms.js'

const [SHARED, EXCLUSIVE] = ['shared', 'exclusive']

/** A holder or a waiter: a key that lasts as long as its lease. Its token is the revision that made it. */
export interface QueueEntry {
  key: Uint8Array
  token: number
  shared: boolean
  lease: Int64
  /** The earlier entry that it waits for. Entries join only at the end, so one without a blocker never gets one. */
  blocker: QueueEntry | undefined
}

/** The holders of one lock and those who wait for it, in order of arrival. */
export class LockQueue {
  readonly #client: EtcdClient
  readonly #span: Span

  constructor(client: EtcdClient, span: Span) {
    this.#client = client
    this.#span = span
  }

  async read(options: AbortOptions): Promise<{ queued: QueueEntry[]; revision: number }> {
    const { entries, header } = await this.#client.ask(RANGE, this.#span, options)
    const queued: QueueEntry[] = []
    for (const { key, created, value, lease } of entries.sort(
      (a, b) => Number(a.created) - Number(b.created),
    )) {
      const shared = String(value) === SHARED
      queued.push({ key, token: Number(created), shared, lease, blocker: blockerOf(queued, { shared }) })
    }
    return { queued, revision: Number(header.revision) }
  }

  async holder(token: number, options: AbortOptions): Promise<QueueEntry | undefined> {
    return (await this.read(options)).queued.find(
      (entry) => entry.token === token && entry.blocker === undefined,
    )
  }

  /** The key is named for its lease, so a repeated request adds only one entry. */
  async join(lease: Int64, shared: boolean, options: AbortOptions): Promise<void> {
    const key = Buffer.concat([this.#span.key, Buffer.from(String(lease))])
    const put = { key, lease, value: Buffer.from(shared ? SHARED : EXCLUSIVE) }
    await this.#client.ask(TXN, { compare: [createdAt(key, 0)], success: [{ put }] }, options)
  }

  /** Resolves when an entry that existed at a revision has gone, or may have. */
  async awaitLeaving(
    { key }: QueueEntry,
    revision: number,
    signals: Array<AbortSignal | undefined>,
  ): Promise<void> {
    await withLinkedSignal([new AbortController().signal, ...signals], async (signal) => {
      try {
        for await (const _ of watchFrom(this.#client, { key }, revision, signal as AbortSignal)) return
      } catch (error) {
        if (!signal?.aborted && !hasCode(error, 'ERR_COMPACTED')) throw error
      }
    })
  }

  /** Resolves to `false` if the lease has gone. */
  async renew(id: Int64, options: AbortOptions & { urgentTimeout?: number }): Promise<boolean> {
    return Number((await this.#client.ask(RENEW, { id }, options)).ttl) > 0
  }

  async leave(id: Int64, options: AbortOptions): Promise<void> {
    try {
      await this.#client.ask(REVOKE, { id }, options)
    } catch (error) {
      if (!failedWith(error, 'leaseNotFound')) throw error
    }
  }
}
