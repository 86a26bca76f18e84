import type { Key } from '@stowage/interface-datastore'
import btree from 'sorted-btree'
import { BaseDatastore } from './base/base-datastore.js'
import type { ChangeListener, Entry, Scan, Write } from './base/store-types.js'
import { sameValue } from './checks/arguments.js'
import { within } from './query/bounds.js'

// The package is CommonJS: Node's default import is its exports object, and some bundlers' is the class.
const BTree = btree.default ?? btree

const PAGE_ENTRIES = 128
const PAGE_BYTES = 256 * 1024

/** Never changed once stored, so that a query can go on reading a snapshot of the tree. */
interface Stored {
  readonly key: Key
  readonly value: Uint8Array
  readonly expires: number
}

const sizeOf = (stored: Stored | undefined): number =>
  stored === undefined ? 0 : stored.key.toString('latin1').length + stored.value.length

const isLive = ({ expires }: Stored): boolean => expires === Infinity || expires > Date.now()

/**
 * An ordered store in memory. It needs no `open()`, and keeps its entries through `close()`.
 *
 * It sets no timers: an expired entry is absent at once, and `collectGarbage` frees its memory.
 */
export class MemoryDatastore extends BaseDatastore {
  readonly #tree = new BTree<string, Stored>(undefined, (a, b) => (a < b ? -1 : Number(a > b)))
  readonly #watchers = new Set<{ scan: Scan; listener: ChangeListener }>()
  #bytes = 0

  constructor() {
    super({
      abilities: {
        ordered: true,
        atomicBatch: true,
        diskUsage: true,
        collectGarbage: true,
        expiry: true,
        compareAndSwap: true,
        transactions: true,
        watch: true,
      },
    })
  }

  protected _get(key: Key): Uint8Array | undefined {
    return this.#find(key)?.value.slice()
  }

  protected override async _getSize(key: Key): Promise<number | undefined> {
    return this.#find(key)?.value.length
  }

  protected _put(key: Key, value: Uint8Array): void {
    this.#set({ key, value })
  }

  protected _delete(key: Key): void {
    this.#set({ key, value: null })
  }

  protected override async _write(writes: Write[]): Promise<void> {
    for (const write of writes) this.#set(write)
  }

  protected *_iterate({ start, end, order, keysOnly, limit = Infinity }: Scan): Generator<Entry[]> {
    const snapshot = this.#tree.clone()
    const entries =
      order === 'descending' ? snapshot.entriesReversed(end, undefined, true) : snapshot.entries(start)
    let page: Entry[] = []
    let bytes = 0
    for (const [id, stored] of entries) {
      if (id < start || id >= end) break
      if (!isLive(stored)) continue
      page.push(keysOnly ? { key: stored.key } : { key: stored.key, value: stored.value.slice() })
      bytes += keysOnly ? 0 : stored.value.length
      if (page.length >= Math.min(PAGE_ENTRIES, limit) || bytes >= PAGE_BYTES) {
        yield page
        page = []
        bytes = 0
      }
    }
    yield page
  }

  /** The bytes of all keys and values. */
  protected override _diskUsage(): number {
    return this.#bytes
  }

  protected override _collectGarbage(): void {
    for (const stored of this.#tree.clone().values())
      if (!isLive(stored)) this.#set({ ...stored, value: null })
  }

  protected override _putWithTtl(key: Key, value: Uint8Array, ttl: number): void {
    this.#set({ key, value }, Date.now() + ttl)
  }

  protected override _setTtl(key: Key, ttl: number): boolean {
    const stored = this.#find(key)
    if (stored !== undefined) this.#tree.set(key.toString('latin1'), { ...stored, expires: Date.now() + ttl })
    return stored !== undefined
  }

  protected override _getExpiration(key: Key): number | undefined {
    return this.#find(key)?.expires
  }

  protected override _writeIf(conditions: Write[], writes: Write[]): boolean {
    if (!conditions.every(({ key, value }) => sameValue(this.#find(key)?.value ?? null, value))) return false
    for (const write of writes) this.#set(write)
    return true
  }

  protected override _watch(scan: Scan, listener: ChangeListener): () => void {
    const watcher = { scan, listener }
    this.#watchers.add(watcher)
    return () => this.#watchers.delete(watcher)
  }

  #find(key: Key): Stored | undefined {
    const stored = this.#tree.get(key.toString('latin1'))
    return stored !== undefined && isLive(stored) ? stored : undefined
  }

  #set({ key, value }: Write, expires = Infinity): void {
    const id = key.toString('latin1')
    const old = this.#tree.get(id)
    const stored = value === null ? undefined : { key, value: new Uint8Array(value), expires }
    if (stored !== undefined) this.#tree.set(id, stored)
    else if (!this.#tree.delete(id)) return
    this.#bytes += sizeOf(stored) - sizeOf(old)

    for (const { scan, listener } of this.#watchers) {
      if (!within(key, scan)) continue
      listener.change(stored ? { type: 'put', key, value: stored.value.slice() } : { type: 'delete', key })
    }
  }
}
