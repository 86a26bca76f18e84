import { QuotaExceededError } from '@stowage/interface-datastore'
import { storeNames } from './schema.js'

export interface Stores {
  values: IDBObjectStore
  sizes: IDBObjectStore
}

/** The work may await its own requests and nothing else, or the transaction would end. */
export type Transact = <T>(mode: IDBTransactionMode, work: (stores: Stores) => T | Promise<T>) => Promise<T>

export function transactOn(db: IDBDatabase, name: string): Transact {
  const [values, sizes] = storeNames(name)
  return (mode, work) =>
    new Promise((resolve, fail) => {
      const reject = (error: unknown): void => fail(explained(error, name))
      // Without 'strict', a commit is acknowledged before it is flushed.
      const transaction = db.transaction([values, sizes], mode, { durability: 'strict' })
      const result = (async () =>
        work({ values: transaction.objectStore(values), sizes: transaction.objectStore(sizes) }))()
      transaction.oncomplete = () => resolve(result)
      transaction.onabort = () =>
        reject(transaction.error ?? new Error('the browser aborted the transaction'))
      result.catch((error) => {
        reject(error)
        // A failed request aborts its transaction by itself.
        if (mode === 'readwrite' && transaction.error === null) transaction.abort()
      })
    })
}

export function resultOf<T>(request: IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result)
    request.onerror = () => reject(request.error)
  })
}

export function explained(error: unknown, name: string): unknown {
  if (!(error instanceof DOMException && error.name === 'QuotaExceededError')) return error
  return new QuotaExceededError(
    `Cannot write to the IndexedDB store ${JSON.stringify(name)}: this site has used up its quota. ` +
      'Delete something, or free some disk space.',
    { cause: error },
  )
}
