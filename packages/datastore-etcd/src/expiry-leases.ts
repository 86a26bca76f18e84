import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import type { EtcdClient } from './wire/client.js'
import { failedWith } from './wire/failures.js'
import { GRANT, type Int64, TIME_LEFT } from './wire/messages.js'

const MAX_SECONDS = 9_000_000_000
const MAX_SLACK_SECONDS = 30
const MAX_KEPT = 100

/** Leases for keys that expire. Each is up to 1% longer than asked, so that keys written close together can share it. */
export class ExpiryLeases {
  readonly #client: EtcdClient
  readonly #recent = new Map<number, { id: Promise<Int64>; sharedUntil: number }>()

  constructor(client: EtcdClient) {
    this.#client = client
  }

  /** Runs a write with a lease that lasts at least `ttl` milliseconds from now. */
  async withLease<T>(ttl: number, write: (lease: Int64) => Promise<T>): Promise<T> {
    const seconds = Math.ceil(ttl / 1000)
    if (seconds >= MAX_SECONDS - MAX_SLACK_SECONDS)
      throw new InvalidParametersError(`A time to live in etcd is under 285 years, not ${ttl} ms.`)
    try {
      return await write(await this.#leaseFor(seconds))
    } catch (error) {
      this.#recent.delete(seconds)
      if (!failedWith(error, 'leaseNotFound')) throw error
      return await write(await this.#leaseFor(seconds))
    }
  }

  /** Milliseconds since 1970, or `undefined` if the lease has gone. */
  async endOf(id: Int64, options: AbortOptions): Promise<number | undefined> {
    if (Number(id) === 0) return Infinity
    const seconds = Number((await this.#client.ask(TIME_LEFT, { id }, options)).ttl)
    // etcd rounds down.
    return seconds < 0 ? undefined : Date.now() + 1000 * (seconds + 1)
  }

  #leaseFor(seconds: number): Promise<Int64> {
    const recent = this.#recent.get(seconds)
    if (recent !== undefined && performance.now() < recent.sharedUntil) return recent.id
    const slack = Math.min(MAX_SLACK_SECONDS, Math.ceil(seconds / 100))
    // The grant is safe to repeat: a spare lease has no keys, and expires.
    const id = this.#client.ask(GRANT, { ttl: seconds + slack }, {}).then(({ id }) => id)
    if (this.#recent.size >= MAX_KEPT) this.#recent.clear()
    this.#recent.set(seconds, { id, sharedUntil: performance.now() + 1000 * slack })
    return id
  }
}
