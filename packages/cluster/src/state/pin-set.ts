import type { BaseDatastore } from '@stowage/datastore-core'
import { readMany } from '@stowage/datastore-core/internal'
import { type AbortOptions, OperationFailedError } from '@stowage/interface-datastore'
import type { Pin } from './pin.js'
import { CLUSTER, decode, keyIn, PINS, update } from './records.js'

/** The cluster's pins. All that is known of one CID is one record, which changes by compare-and-swap. */
export class PinSet {
  readonly #store: BaseDatastore
  readonly #clusterId: string

  constructor(store: BaseDatastore, clusterId: string) {
    this.#store = store
    this.#clusterId = clusterId
  }

  /** An etcd that has been wiped must not read as one in which everything was unpinned. */
  async get(cid: string, options: AbortOptions = {}): Promise<Pin | undefined> {
    const [cluster, pin] = await readMany(this.#store, [CLUSTER, keyIn(PINS, cid)], options)
    if (cluster !== undefined && decode<{ id: string }>(cluster).id === this.#clusterId)
      return pin && decode<Pin>(pin)
    throw new OperationFailedError(
      'The shared store no longer holds this cluster. Restart the peer, and import the pins.',
    )
  }

  async *list(options: AbortOptions = {}): AsyncGenerator<Pin> {
    for await (const { value } of this.#store.query({ under: PINS }, options)) yield decode<Pin>(value)
  }

  update(
    cid: string,
    change: (pin: Pin | undefined) => Pin | undefined,
    options?: AbortOptions,
  ): Promise<Pin | undefined> {
    return update(this.#store, keyIn(PINS, cid), change, options)
  }
}
