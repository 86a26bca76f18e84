import { pagesOf, readMany, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { IndexEntry, RootPin, RootType } from './pin-format.js'
import {
  cidIn,
  DIRTY,
  decodeRecord,
  INDEXES,
  idIn,
  indexKey,
  indexOf,
  nameIndexOf,
  RECORDS,
  ROOT_TYPES,
  recordKey,
  UNINDEXED,
} from './pin-format.js'

/** A pin as it was found. Its record may be missing or damaged, which does not keep it from being removed. */
export interface StoredPin extends IndexEntry {
  record: Uint8Array | undefined
}

/** What a change that was cut off has left: the flags that tell of it, and the index entries that it has not written. */
export interface Interrupted {
  isDirty: boolean
  hasNote: boolean
  entries: IndexEntry[]
}

/** Reads Kubo's pin records and indexes. It never writes, so it works on a repo that another process holds. */
export class PinReader {
  readonly #store: Datastore
  readonly #hasOtherWriter: boolean
  #interrupted: Promise<Interrupted> | undefined

  /** Without `hasOtherWriter`, it remembers what it has found of a change that was cut off. */
  constructor(store: Datastore, hasOtherWriter = false) {
    this.#store = store
    this.#hasOtherWriter = hasOtherWriter
  }

  /** The pins of one type, in pages. Reads only keys. */
  async *entries(type: RootType, options: AbortOptions = {}, cid?: CID): AsyncGenerator<IndexEntry[]> {
    const under = cid === undefined ? INDEXES[type] : indexOf(type, cid)
    const unindexed = (await this.interrupted()).entries.filter(({ key }) => under.isAncestorOf(key))
    if (unindexed.length > 0) yield unindexed
    // A writer may index them meanwhile.
    const listed = new Set(unindexed.map(({ key }) => String(key)))
    for await (const keys of pagesOf(this.#store.queryKeys({ under }, options))) {
      const fresh = listed.size === 0 ? keys : keys.filter((key) => !listed.has(String(key)))
      yield fresh.map((key) => ({ cid: cidIn(key), type, id: idIn(key), key }))
    }
  }

  async withRecords(entries: IndexEntry[], options: AbortOptions = {}): Promise<StoredPin[]> {
    const keys = entries.map(({ id }) => recordKey(id))
    const records = await readMany(this.#store, keys, options)
    return entries.map((entry, at) => ({ ...entry, record: records[at] }))
  }

  /** The pins of one CID, the recursive ones first. */
  async find(cid: CID, options?: AbortOptions): Promise<StoredPin[]> {
    const found: IndexEntry[] = []
    for (const type of ROOT_TYPES)
      for await (const page of this.entries(type, options, cid)) found.push(...page)
    return found.length === 0 ? [] : await this.withRecords(found, options)
  }

  /** The CIDs that a name leads to. An entry can outlive its pin, so their pins have the last word. */
  async *named(name: string, options: AbortOptions): AsyncGenerator<CID> {
    for await (const key of this.#store.queryKeys({ under: nameIndexOf(name) }, options)) {
      const record = await unlessMissing(this.#store.get(recordKey(idIn(key)), options))
      if (record !== undefined) yield decodeRecord(idIn(key), record).cid
    }
  }

  interrupted(): Promise<Interrupted> {
    if (this.#hasOtherWriter) return this.#findInterrupted()
    this.#interrupted ??= this.#findInterrupted().catch((error) => {
      this.#interrupted = undefined
      throw error
    })
    return this.#interrupted
  }

  /** For the writer: it has finished every change, or with `false`, one may have been cut off. */
  noteFinished(isFinished: boolean): void {
    this.#interrupted = isFinished
      ? Promise.resolve({ isDirty: false, hasNote: false, entries: [] })
      : undefined
  }

  /** After a crash within a change of its own, Kubo makes a pin of every record. Their blocks have to stay. */
  async #findInterrupted(): Promise<Interrupted> {
    const [dirty, note] = await readMany(this.#store, [DIRTY, UNINDEXED], {})
    const found: Interrupted = { isDirty: dirty?.[0] === 1, hasNote: note !== undefined, entries: [] }
    if (!found.isDirty && !found.hasNote) return found
    const query = found.isDirty
      ? { under: RECORDS }
      : { prefix: String(recordKey(new TextDecoder().decode(note))) }
    for await (const records of pagesOf(this.#store.query(query))) {
      const entries = records.map(({ key, value }) => {
        const id = key.baseNamespace()
        const pin = decodeRecord(id, value)
        return { cid: pin.cid, type: pin.type, id, key: indexKey(pin, id) }
      })
      const stored = await readMany(
        this.#store,
        entries.map(({ key }) => key),
        {},
      )
      found.entries.push(...entries.filter((_, at) => stored[at] === undefined))
    }
    return found
  }
}

/** A pin with its details. Throws if its record is damaged. */
export function pinOf({ cid, type, id, record }: StoredPin): RootPin {
  return { ...(record && decodeRecord(id, record)), cid, type }
}

/** What can be known of a pin that is about to be replaced or removed. */
export function readablePartOf(stored: StoredPin): RootPin {
  try {
    return pinOf(stored)
  } catch {
    return { cid: stored.cid, type: stored.type }
  }
}
