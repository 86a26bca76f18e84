import type { Batch, Datastore, Key, Transaction } from '@stowage/interface-datastore'
import type { Generation } from '../generation/generation.js'
import { StoreHandle } from '../stores/store-handle.js'

interface Parts {
  readonly datastore: Datastore
  readonly callersWrites: Datastore
  readonly generation: Generation
}

/** `repo.datastore`. Its writes keep the tags of Helia's roots up to date, and its reads are spared that layer. */
export class DatastoreHandle extends StoreHandle {
  readonly #writes: StoreHandle

  constructor(opening: () => Parts | undefined, notOpen: () => Error) {
    super(() => opening()?.datastore, notOpen)
    const onPut = (): void => opening()?.generation.noteChange()
    this.#writes = new StoreHandle(() => opening()?.callersWrites, notOpen, onPut)
  }

  override async close(): Promise<void> {
    await Promise.all([super.close(), this.#writes.close()])
  }

  override put(...call: Parameters<StoreHandle['put']>): Promise<Key> {
    return this.#writes.put(...call)
  }

  override delete(...call: Parameters<StoreHandle['delete']>): Promise<void> {
    return this.#writes.delete(...call)
  }

  override putMany(...call: Parameters<StoreHandle['putMany']>): AsyncGenerator<Key> {
    return this.#writes.putMany(...call)
  }

  override deleteMany(...call: Parameters<StoreHandle['deleteMany']>): AsyncGenerator<Key> {
    return this.#writes.deleteMany(...call)
  }

  override batch(): Batch {
    return this.#writes.batch()
  }

  override putWithTtl(...call: Parameters<StoreHandle['putWithTtl']>): Promise<Key> {
    return this.#writes.putWithTtl(...call)
  }

  override setTtl(...call: Parameters<StoreHandle['setTtl']>): Promise<void> {
    return this.#writes.setTtl(...call)
  }

  override compareAndSwap(...call: Parameters<StoreHandle['compareAndSwap']>): Promise<boolean> {
    return this.#writes.compareAndSwap(...call)
  }

  override transaction(): Transaction {
    return this.#writes.transaction()
  }
}
