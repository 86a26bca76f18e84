// The names and the store of values are those of browser-level, so that its databases open with their data.
// A second store has each value's length under the same key, to be read in the place of the value.

const NAME_PREFIX = 'level-js-'
/** Higher than browser-level's versions, so that browser-level, which would not keep the lengths, refuses the database. */
const VERSION = 1000

export const storeNames = (name: string): [values: string, sizes: string] => [name, `${name} sizes`]

/** Older versions of browser-level also stored text and bare buffers. */
export function bytesIn(stored: unknown): Uint8Array {
  if (typeof stored === 'string') return new TextEncoder().encode(stored)
  if (stored instanceof Uint8Array) return stored
  if (stored instanceof ArrayBuffer) return new Uint8Array(stored)
  throw new Error('another program has stored something other than bytes there')
}

/** Requests that another library has blocked. They cannot be withdrawn, and a later one would wait unanswered. */
const blocked = new Map<string, Promise<unknown>>()
const IN_USE = 'another library has it open, perhaps in another tab'

export async function connect(name: string): Promise<IDBDatabase> {
  if (typeof indexedDB === 'undefined') throw new Error('there is no IndexedDB here')
  if (blocked.has(name)) await Promise.race([blocked.get(name), new Promise((end) => setTimeout(end, 1000))])
  if (blocked.has(name)) throw new Error(IN_USE)
  return await new Promise((resolve, reject) => {
    const request = indexedDB.open(NAME_PREFIX + name, VERSION)
    request.onupgradeneeded = () => upgrade(request.transaction as IDBTransaction, name, reject)
    request.onsuccess = () => resolve(request.result)
    request.onerror = () => reject(request.error)
    request.onblocked = () => {
      request.onupgradeneeded = () => request.transaction?.abort()
      const ended = new Promise((onerror) => Object.assign(request, { onerror }))
      blocked.set(
        name,
        ended.finally(() => blocked.delete(name)),
      )
      reject(new Error(IN_USE))
    }
  })
}

function upgrade(transaction: IDBTransaction, name: string, fail: (error: unknown) => void): void {
  const { db } = transaction
  const [valuesName, sizesName] = storeNames(name)
  if (!db.objectStoreNames.contains(valuesName)) db.createObjectStore(valuesName)
  const sizes = db.createObjectStore(sizesName)
  // The request itself only tells that it was aborted.
  transaction.onabort = () => transaction.error && fail(transaction.error)
  const entries = transaction.objectStore(valuesName).openCursor()
  entries.onsuccess = () => {
    const entry = entries.result
    if (entry === null) return
    try {
      if (!(entry.key instanceof ArrayBuffer))
        throw new Error('another program has stored keys that are not bytes')
      sizes.put(bytesIn(entry.value).length, entry.key)
      entry.continue()
    } catch (error) {
      fail(error)
      transaction.abort()
    }
  }
}
