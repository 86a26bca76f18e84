import { pagesOf, readMany, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, byKey, type Datastore } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { IndexEntry, RootPin, RootType } from './pin-format.js'
import {
  cidIn,
  DIRTY,
  decodeRecord,
  EXPIRIES,
  INDEXES,
  idIn,
  indexKey,
  indexOf,
  nameIndexOf,
  RECORDS,
  ROOT_TYPES,
  recordKey,
  timeIn,
  UNINDEXED,
} from './pin-format.js'

/** A live Kubo sets its dirty flag for each change. One that stays through this many looks was left by a crash. */
const DIRTY_LOOKS = 100
const LOOK_INTERVAL = 3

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
  #looksLeft = DIRTY_LOOKS
  #wasClean = false

  /** Without `hasOtherWriter`, it remembers what it has found of a change that was cut off. */
  constructor(store: Datastore, hasOtherWriter = false) {
    this.#store = store
    this.#hasOtherWriter = hasOtherWriter
  }

  /** The pins of one type, in pages. Reads only keys. With `hasOtherWriter`, nothing removes lapsed pins, so it leaves them out. */
  async *entries(type: RootType, options: AbortOptions = {}, cid?: CID): AsyncGenerator<IndexEntry[]> {
    const under = cid === undefined ? INDEXES[type] : indexOf(type, cid)
    const lapsed = this.#hasOtherWriter ? await this.#lapsedIds(options) : undefined
    const stands = ({ id }: IndexEntry): boolean => !lapsed?.has(id)
    const unindexed = (await this.interrupted()).entries.filter(
      (entry) => under.isAncestorOf(entry.key) && stands(entry),
    )
    if (unindexed.length > 0) yield unindexed
    // A writer may index them meanwhile.
    const listed = new Set(unindexed.map(({ key }) => String(key)))
    for await (const keys of pagesOf(this.#store.queryKeys({ under }, options))) {
      const fresh = listed.size === 0 ? keys : keys.filter((key) => !listed.has(String(key)))
      yield fresh.map((key) => ({ cid: cidIn(key), type, id: idIn(key), key })).filter(stands)
    }
  }

  async withRecords(entries: IndexEntry[], options: AbortOptions = {}): Promise<StoredPin[]> {
    const keys = entries.map(({ id }) => recordKey(id))
    const records = await readMany(this.#store, keys, options)
    const pins = entries.map((entry, at) => ({ ...entry, record: records[at] }))
    if (!this.#hasOtherWriter || !records.includes(undefined)) return pins
    // A record goes after its entry, so these pins may just have been removed.
    const stored = await readMany(
      this.#store,
      entries.map(({ key }) => key),
      options,
    )
    return pins.filter(({ record }, at) => (record ?? stored[at]) !== undefined)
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

  async #lapsedIds(options: AbortOptions): Promise<Set<string>> {
    const [ids, now] = [new Set<string>(), Date.now()]
    for await (const key of this.#store.queryKeys({ under: EXPIRIES, orders: [byKey] }, options)) {
      if (timeIn(key) > now) break
      ids.add(key.baseNamespace())
    }
    return ids
  }

  /** Once another writer's flag has been seen clear, a later one stands for a change that has not been acknowledged. */
  async #isDirty(): Promise<boolean> {
    while (!this.#wasClean) {
      const isDirty = (await unlessMissing(this.#store.get(DIRTY)))?.[0] === 1
      if (!this.#hasOtherWriter || (isDirty && this.#looksLeft-- <= 0)) return isDirty
      if (isDirty) await new Promise((resolve) => setTimeout(resolve, LOOK_INTERVAL))
      else this.#wasClean = true
    }
    return false
  }

  /** After a crash within a change of its own, Kubo makes a pin of every record. Their blocks have to stay. */
  async #findInterrupted(): Promise<Interrupted> {
    const [isDirty, note] = await Promise.all([this.#isDirty(), unlessMissing(this.#store.get(UNINDEXED))])
    const found: Interrupted = { isDirty, hasNote: note !== undefined, entries: [] }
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
