import { BaseDatastore, type StoreTraits } from '@stowage/datastore-core'
import { hasCode, kindOf } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

/** Their interfaces leave these out, but stores that hold a resource have them. */
interface Openable {
  open?(): unknown
  close?(): unknown
}

/** A store of Helia's or libp2p's under the contract. */
export abstract class ForeignStore<Store extends object> extends BaseDatastore {
  protected readonly store: Store & Openable

  constructor(store: Store & Openable, traits: StoreTraits) {
    super({ ...traits, label: `the adapted ${store.constructor.name}`, needsOpen: store.open !== undefined })
    this.store = store
  }

  protected override async _open(): Promise<void> {
    await this.store.open?.()
  }

  protected override async _close(): Promise<void> {
    await this.store.close?.()
  }
}

export function checkForeign(call: string, kind: string, store: object, method: string): void {
  const has = (name: string): boolean => typeof (store as Record<string, unknown>)?.[name] === 'function'
  if (['get', 'put', 'has', 'delete', method].every(has)) return
  throw new InvalidParametersError(`${call} takes a store written for ${kind}, not ${kindOf(store)}.`)
}

/** Newer stores give their error a name alone, and older ones a code alone. IndexedDB has the name for a failure. */
export async function unlessNotFound<T>(read: () => Promise<T>): Promise<T | undefined> {
  try {
    return await read()
  } catch (error) {
    const isNamed = (error as Error)?.name === 'NotFoundError' && !(error instanceof DOMException)
    if (isNamed || hasCode(error, 'ERR_NOT_FOUND')) return undefined
    throw error
  }
}
