import type { Write } from '@stowage/datastore-core'
import { pagesOf, readMany, slices, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore, Key, Pair, Query } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ByteMap } from '../dag/byte-map.js'
import { ifThereIsRoom } from '../errors.js'
import { deleteDurably, putDurably, type Steps, writeSteps } from '../pinning/write-steps.js'
import {
  cidIn,
  DIRTY,
  decodeRecord,
  detailKeys,
  INDEXES,
  type IndexEntry,
  idAt,
  idIn,
  indexKey,
  indexOf,
  nameIndexOf,
  newIdPrefix,
  RECORDS,
  ROOT_TYPES,
  type RootPin,
  type RootType,
  recordEncoder,
  recordKey,
  UNINDEXED,
} from './pin-format.js'

/** From this many CIDs on, one pass over the indexes is likely to cost less than two queries for each. */
const MIN_BULK = 32
/** After this many, what is remembered of removed pins may be dropped. */
const MIN_REMOVALS = 100_000
const FINDS_AT_ONCE = 256
const NOTHING = new Uint8Array(0)

/** A pin as it was found. Its record may be missing or damaged, which does not keep it from being removed. */
export interface StoredPin extends IndexEntry {
  record: Uint8Array | undefined
}

export interface Revision {
  added: RootPin[]
  removed: StoredPin[]
  /** What belongs with those pins. */
  others: Write[]
}

/** Reads and writes Kubo's pin records and indexes. It relies on being their only writer while it lives. */
export class PinBook {
  readonly #store: Datastore
  readonly #unlimited: Datastore
  readonly #readOnly: boolean
  #mended: Promise<void> | undefined
  /** Every CID that is pinned, and some that were. */
  #everPinned: ByteMap | undefined
  #removals = 0

  /** `unlimited` is the same store without its quota. */
  constructor(store: Datastore, { unlimited = store, readOnly = false } = {}) {
    this.#store = store
    this.#unlimited = unlimited
    this.#readOnly = readOnly
  }

  /** The pins of one type, in pages. Reads only keys. */
  async *entries(type: RootType, options: AbortOptions = {}, cid?: CID): AsyncGenerator<IndexEntry[]> {
    await this.#mend()
    const under = cid === undefined ? INDEXES[type] : indexOf(type, cid)
    for await (const keys of pagesOf(this.#store.queryKeys({ under }, options)))
      yield keys.map((key) => ({ cid: cidIn(key), type, id: idIn(key), key }))
  }

  async withRecords(entries: IndexEntry[], options: AbortOptions = {}): Promise<StoredPin[]> {
    const keys = entries.map(({ id }) => recordKey(id))
    const records = await readMany(this.#store, keys, options)
    return entries.map((entry, at) => ({ ...entry, record: records[at] }))
  }

  /** The pins of one CID, the recursive ones first. */
  async find(cid: CID, options?: AbortOptions): Promise<StoredPin[]> {
    if (this.#everPinned?.has(cid.bytes) === false) return []
    const found: IndexEntry[] = []
    for (const type of ROOT_TYPES)
      for await (const page of this.entries(type, options, cid)) found.push(...page)
    return found.length === 0 ? [] : await this.withRecords(found, options)
  }

  /** Must not overlap with `write`. */
  async findMany(cids: CID[]): Promise<StoredPin[][]> {
    if (cids.length >= MIN_BULK && this.#everPinned === undefined) {
      const pinned = new ByteMap()
      for (const type of ROOT_TYPES)
        for await (const page of this.entries(type)) for (const { cid } of page) pinned.set(cid.bytes)
      this.#everPinned = pinned
    }
    const found = cids.map((): StoredPin[] => [])
    const unsure = [...cids.keys()].filter((at) => this.#everPinned?.has((cids[at] as CID).bytes) !== false)
    for (const some of slices(unsure, FINDS_AT_ONCE))
      await Promise.all(some.map(async (at) => found[at]?.push(...(await this.find(cids[at] as CID)))))
    return found
  }

  /** The CIDs that a name leads to. An entry can outlive its pin, so their pins have the last word. */
  async *named(name: string, options: AbortOptions): AsyncGenerator<CID> {
    await this.#mend()
    for await (const key of this.#store.queryKeys({ under: nameIndexOf(name) }, options)) {
      const record = await unlessMissing(this.#store.get(recordKey(idIn(key)), options))
      if (record !== undefined) yield decodeRecord(idIn(key), record).cid
    }
  }

  /** Applies a revision durably. A failure or a crash leaves all of its new pins or none, and no half of a pin. */
  async write({ added, removed, others }: Revision): Promise<void> {
    await this.#mend()
    const put = (key: Key): Pair => ({ key, value: NOTHING })
    const [prefix, encodeRecord] = [newIdPrefix(), recordEncoder()]
    const steps: Steps = {
      records: [],
      others: others.filter((write): write is Pair => write.value !== null),
      entries: [],
      oldEntries: removed.map(({ key }) => key),
      leftovers: others.flatMap(({ key, value }) => (value === null ? key : [])),
    }
    for (const [at, pin] of added.entries()) {
      const id = idAt(prefix, at)
      steps.records.push({ key: recordKey(id), value: encodeRecord(pin) }, ...detailKeys(pin, id).map(put))
      steps.entries.push(put(indexKey(pin, id)))
      this.#everPinned?.set(pin.cid.bytes)
    }
    for (const pin of removed) steps.leftovers.push(recordKey(pin.id), ...detailKeys(salvage(pin), pin.id))

    this.#removals += removed.length
    if (this.#removals > Math.max(MIN_REMOVALS, (this.#everPinned?.size ?? 0) / 2)) {
      this.#everPinned = undefined
      this.#removals = 0
    }
    try {
      await writeSteps(this.#store, this.#unlimited, steps, prefix)
    } catch (error) {
      this.#mended = undefined
      throw error
    }
  }

  #mend(): Promise<void> {
    this.#mended ??= this.#finishChanges().catch((error) => {
      this.#mended = undefined
      throw error
    })
    return this.#mended
  }

  /** After a crash within a change of its own, Kubo makes a pin of every record. Their blocks have to stay. */
  async #finishChanges(): Promise<void> {
    const store = this.#unlimited
    const [dirty, prefix] = await readMany(store, [DIRTY, UNINDEXED], {})
    if (dirty?.[0] === 1) {
      await this.#indexRecords({ under: RECORDS })
      await ifThereIsRoom(putDurably(store, [{ key: DIRTY, value: Uint8Array.of(0) }]))
    }
    // What a reader sees here is most likely a write that is still under way.
    if (prefix === undefined || this.#readOnly) return
    await this.#indexRecords({ prefix: String(recordKey(new TextDecoder().decode(prefix))) })
    await deleteDurably(store, [UNINDEXED])
  }

  async #indexRecords(query: Query): Promise<void> {
    for await (const records of pagesOf(this.#store.query(query))) {
      const keys = records.map(({ key, value }) =>
        indexKey(decodeRecord(key.baseNamespace(), value), key.baseNamespace()),
      )
      const found = await readMany(this.#store, keys, {})
      await putDurably(
        this.#unlimited,
        keys.filter((_, at) => found[at] === undefined).map((key) => ({ key, value: NOTHING })),
      )
    }
  }
}

/** A pin with its details. Throws if its record is damaged. */
export function pinOf({ cid, type, id, record }: StoredPin): RootPin {
  return { ...(record && decodeRecord(id, record)), cid, type }
}

/** What can be known of a pin that is about to be replaced or removed. */
export function salvage(stored: StoredPin): RootPin {
  try {
    return pinOf(stored)
  } catch {
    return { cid: stored.cid, type: stored.type }
  }
}
