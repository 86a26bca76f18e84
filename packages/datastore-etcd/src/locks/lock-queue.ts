import { abortable, hasCode, throwIfAborted, withLinkedSignal } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { LRUCache } from 'lru-cache'
import type { Keyspace, Span } from '../keyspace.js'
import { watchFrom } from '../watch.js'
import type { EtcdClient } from '../wire/client.js'
import { failedWith } from '../wire/failures.js'
import {
  createdAt,
  type Entry,
  HIGHEST_VALUE_FIRST,
  holds,
  type Int64,
  LOWEST_VALUE_FIRST,
  NEWEST_FIRST,
  RANGE,
  type Range,
  RENEW,
  REVOKE,
  TXN,
} from '../wire/messages.js'
import { SharedReads } from './shared-reads.js'

const [SHARED, EXCLUSIVE] = ['shared', 'exclusive']
const MAX_KNOWN_HOLDERS = 20_000
/** A shared waiter reads this many exclusive entries and waits for the newest, so that it is woken less often. */
const SAMPLED_BLOCKERS = 16

/** A holder or a waiter: a key that lasts as long as its lease. Its token is the revision that made it. */
export interface QueueEntry {
  key: Uint8Array
  token: number
  shared: boolean
  lease: Int64
}

/** Entries that exclude another, at a revision. */
interface Survey {
  excluders: QueueEntry[]
  /** Whether there is known to be no other. */
  hasAll?: boolean
  revision: number
}

/** What the queues of one store have in common. */
interface Common {
  /** The leases of entries that have been seen to hold a lock, by token. */
  known: LRUCache<number, Int64>
  surveys: SharedReads<Survey>
}

const entryOf = ({ key, created, value, lease }: Entry): QueueEntry => ({
  key,
  token: Number(created),
  shared: String(value) === SHARED,
  lease,
})

/** Gives the queue of a lock by its name. */
export function lockQueues(client: EtcdClient, keyspace: Keyspace): (name: string) => LockQueue {
  // With `max`, the cache would take all of its memory at once.
  const known = new LRUCache<number, Int64>({ maxSize: MAX_KNOWN_HOLDERS, sizeCalculation: () => 1 })
  const common = { known, surveys: new SharedReads<Survey>() }
  return (name) => new LockQueue(client, keyspace.spanOfLock(name), common)
}

/**
 * The holders of one lock and those who wait for it, in order of arrival. Entries join only at the end, so one that
 * nothing blocks holds the lock for as long as its key lasts.
 *
 * A key tells neither its token nor its mode. So etcd has to walk the queue to find a token or a blocker, though it
 * sends only a few entries. A known holder is read by its key.
 */
export class LockQueue {
  readonly #client: EtcdClient
  readonly #span: Span
  readonly #common: Common

  constructor(client: EtcdClient, span: Span, common: Common) {
    this.#client = client
    this.#span = span
    this.#common = common
  }

  async isEmpty(): Promise<boolean> {
    return (await this.#first({ ...this.#span, limit: 1 }, {})) === undefined
  }

  async holder(token: number, options: AbortOptions): Promise<QueueEntry | undefined> {
    const lease = this.#common.known.get(token)
    const known = lease === undefined ? undefined : await this.#first({ key: this.#keyOf(lease) }, options)
    if (known?.token === token) return known
    const found = await this.#first(
      { ...this.#span, minCreated: token, maxCreated: token, limit: 1 },
      options,
    )
    if (found?.token !== token) return undefined
    const standing = await this.standingOf(found, options)
    return standing === undefined || standing.blocker !== undefined ? undefined : found
  }

  /** The key is named for its lease, so a repeated request adds only one entry. */
  async join(lease: Int64, shared: boolean, options: AbortOptions): Promise<QueueEntry> {
    const key = this.#keyOf(lease)
    const put = { key, lease, value: Buffer.from(shared ? SHARED : EXCLUSIVE) }
    const read = { range: { key } }
    const request = { compare: [createdAt(key, 0)], success: [{ put }, read], failure: [read] }
    const { results } = await this.#client.ask(TXN, request, options)
    return entryOf(results.at(-1)?.range.entries[0] as Entry)
  }

  /** An earlier entry that excludes this one at a revision, if any does. `undefined` if the entry has gone. */
  async standingOf(
    { key, token, shared, lease }: QueueEntry,
    options: AbortOptions,
  ): Promise<{ blocker: QueueEntry | undefined; revision: number } | undefined> {
    const { excluders, revision } = shared
      ? await this.#excludersOfShared(token, options)
      : await this.#newestBefore(token, options)
    if ((await this.#first({ key }, options))?.token !== token) return undefined
    const [blocker] = excluders.filter((other) => other.token < token).sort((a, b) => b.token - a.token)
    if (blocker === undefined) this.#common.known.set(token, lease)
    return { blocker, revision }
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

  async #newestBefore(token: number, options: AbortOptions): Promise<Survey> {
    const range = { ...this.#span, ...NEWEST_FIRST, maxCreated: token - 1, limit: 1 }
    const { header, entries } = await this.#client.ask(RANGE, range, options)
    return { excluders: entries.map(entryOf), revision: Number(header.revision) }
  }

  /** Calls that overlap share one walk of the whole queue, which settles it unless there are many exclusive entries. */
  async #excludersOfShared(token: number, { signal }: AbortOptions): Promise<Survey> {
    throwIfAborted(signal)
    const walk = this.#common.surveys.run(String(this.#span.key), () => this.#survey({}, {}))
    const whole = await abortable(walk, signal)
    if (whole.hasAll || whole.excluders.some((other) => other.token < token)) return whole
    return await this.#survey({ maxCreated: token - 1 }, { signal })
  }

  /** Finds some of the entries within the bounds that are not shared, if there are any. */
  async #survey(bounds: Partial<Range>, options: AbortOptions): Promise<Survey> {
    const within = { ...this.#span, ...bounds }
    const request = {
      compare: [{ ...holds(this.#span.key, Buffer.from(SHARED)), ...this.#span }],
      success: [],
      // "exclusive" sorts before "shared". A value that this version does not know excludes too, and may sort after.
      failure: [
        { range: { ...within, ...LOWEST_VALUE_FIRST, limit: SAMPLED_BLOCKERS } },
        { range: { ...within, ...HIGHEST_VALUE_FIRST, limit: 1 } },
      ],
    }
    const { header, results } = await this.#client.ask(TXN, request, options)
    const ends = results.map(({ range }) => range.entries.map(entryOf))
    return {
      excluders: ends.flat().filter(({ shared }) => !shared),
      hasAll: ends.every((entries) => entries.some(({ shared }) => shared)),
      revision: Number(header.revision),
    }
  }

  #keyOf(lease: Int64): Uint8Array {
    return Buffer.concat([this.#span.key, Buffer.from(String(lease))])
  }

  async #first(range: Range, options: AbortOptions): Promise<QueueEntry | undefined> {
    return (await this.#client.ask(RANGE, range, options)).entries.map(entryOf)[0]
  }
}
