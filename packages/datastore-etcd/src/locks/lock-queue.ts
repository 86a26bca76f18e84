import { hasCode, withLinkedSignal } from '@stowage/datastore-core/internal'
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

/** The leases of entries that have been seen to hold a lock, by token. */
type KnownHolders = LRUCache<number, Int64>

const entryOf = ({ key, created, value, lease }: Entry): QueueEntry => ({
  key,
  token: Number(created),
  shared: String(value) === SHARED,
  lease,
})

/** Gives the queue of a lock by its name. */
export function lockQueues(client: EtcdClient, keyspace: Keyspace): (name: string) => LockQueue {
  // With `max`, the cache would take all of its memory at once.
  const known: KnownHolders = new LRUCache({ maxSize: MAX_KNOWN_HOLDERS, sizeCalculation: () => 1 })
  return (name) => new LockQueue(client, keyspace.spanOfLock(name), known)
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
  readonly #known: KnownHolders

  constructor(client: EtcdClient, span: Span, known: KnownHolders) {
    this.#client = client
    this.#span = span
    this.#known = known
  }

  async isEmpty(): Promise<boolean> {
    return (await this.#first({ ...this.#span, limit: 1 }, {})) === undefined
  }

  async holder(token: number, options: AbortOptions): Promise<QueueEntry | undefined> {
    const lease = this.#known.get(token)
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
    const own = { range: { key } }
    const earlier = (range: Partial<Range>) => ({ range: { ...this.#span, maxCreated: token - 1, ...range } })
    const request = shared
      ? {
          compare: [{ ...holds(key, Buffer.from(SHARED)), ...this.#span }],
          success: [own],
          // "exclusive" sorts before "shared". A value that this version does not know excludes too, and may sort after.
          failure: [
            own,
            earlier({ ...LOWEST_VALUE_FIRST, limit: SAMPLED_BLOCKERS }),
            earlier({ ...HIGHEST_VALUE_FIRST, limit: 1 }),
          ],
        }
      : { success: [own, earlier({ ...NEWEST_FIRST, limit: 1 })] }
    const { header, results } = await this.#client.ask(TXN, request, options)
    const [found, ...others] = results.map(({ range }) => range.entries.map(entryOf))
    if (found?.[0]?.token !== token) return undefined
    const blockers = others.flat().filter((other) => !(shared && other.shared))
    const [blocker] = blockers.sort((a, b) => b.token - a.token)
    if (blocker === undefined) this.#known.set(token, lease)
    return { blocker, revision: Number(header.revision) }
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

  #keyOf(lease: Int64): Uint8Array {
    return Buffer.concat([this.#span.key, Buffer.from(String(lease))])
  }

  async #first(range: Range, options: AbortOptions): Promise<QueueEntry | undefined> {
    return (await this.#client.ask(RANGE, range, options)).entries.map(entryOf)[0]
  }
}
