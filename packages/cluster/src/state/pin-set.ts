import type { BaseDatastore } from '@stowage/datastore-core'
import { readMany } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Key,
  LimitExceededError,
  OperationFailedError,
} from '@stowage/interface-datastore'
import type { Pin } from './pin.js'
import { CLUSTER, decode, encode, keyIn, PINS, update } from './records.js'

const MAX_PIN_BYTES = 256 * 1024

/** The cluster's pins. All that is known of one CID is one record, which changes by compare-and-swap. */
export class PinSet {
  readonly #store: BaseDatastore
  readonly #clusterId: string

  constructor(store: BaseDatastore, clusterId: string) {
    this.#store = store
    this.#clusterId = clusterId
  }

  async get(cid: string, options: AbortOptions = {}): Promise<Pin | undefined> {
    const [bytes] = await this.#read([keyIn(PINS, cid)], options)
    return bytes && decode<Pin>(bytes)
  }

  async *list(options: AbortOptions = {}): AsyncGenerator<Pin> {
    await this.assertIntact(options)
    for await (const { value } of this.#store.query({ under: PINS }, options)) yield decode<Pin>(value)
  }

  update(
    cid: string,
    change: (pin: Pin | undefined) => Pin | undefined,
    options: AbortOptions = {},
  ): Promise<Pin | undefined> {
    const key = keyIn(PINS, cid)
    const read = async (): Promise<Uint8Array | undefined> => (await this.#read([key], options))[0]
    return update<Pin>(this.#store, key, (pin) => checkSize(change(pin)), options, read)
  }

  async assertIntact(options: AbortOptions): Promise<void> {
    await this.#read([], options)
  }

  /** An etcd that has been wiped must not read as one in which everything was unpinned. */
  async #read(keys: Key[], options: AbortOptions): Promise<Array<Uint8Array | undefined>> {
    const [cluster, ...values] = await readMany(this.#store, [CLUSTER, ...keys], options)
    if (cluster !== undefined && decode<{ id: string }>(cluster).id === this.#clusterId) return values
    throw new OperationFailedError(
      'The shared store no longer holds this cluster. Restart the peer, and import the pins.',
    )
  }
}

/** The allocations do not count towards the limit, so that a pin can always be moved to other peers. */
function checkSize(pin: Pin | undefined): Pin | undefined {
  if (encode({ ...pin, allocations: [] }).length <= MAX_PIN_BYTES) return pin
  throw new LimitExceededError(`The names, metadata and requests of one pin may take ${MAX_PIN_BYTES} bytes.`)
}
