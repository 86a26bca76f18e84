import type { Datastore, Key } from '@stowage/interface-datastore'
import { RoutingDatastore } from '../wrappers/routing-datastore.js'
import { narrowestShape } from '../wrappers/wrapper-datastore.js'
import { placement } from './placement.js'
import { RECORD_KEY } from './set-record.js'

/** Some partitions as one store. A key that lies in another partition than its own is hidden. */
export class Layout extends RoutingDatastore {
  readonly storeOf: (key: Key) => Datastore
  #readers = 0
  #onUnread: (() => void) | undefined

  constructor(names: readonly string[], partitions: ReadonlyMap<string, Datastore>) {
    const stores = names.map((name) => partitions.get(name) as Datastore)
    const nameOf = placement(names)
    const storeOf = (key: Key): Datastore => partitions.get(nameOf(key)) as Datastore
    super({
      stores,
      keepsOrder: true,
      keyShape: narrowestShape(stores.map(({ keyShape }) => keyShape)),
      route: (key) => ({ store: storeOf(key), key }),
      regions: ({ selection }) =>
        stores.map((store) => ({
          store,
          selection,
          exact: false,
          reveal: (key) => (storeOf(key) === store && !key.equals(RECORD_KEY) ? key : undefined),
        })),
    })
    this.storeOf = storeOf
  }

  /** Keeps the keys where this layout has them until the returned function is called. */
  enter(): () => void {
    this.#readers++
    return () => {
      if (--this.#readers === 0) this.#onUnread?.()
    }
  }

  /** For a layout that nobody enters any more. */
  unread(): Promise<void> {
    return new Promise((resolve) => {
      this.#onUnread = resolve
      if (this.#readers === 0) resolve()
    })
  }
}
