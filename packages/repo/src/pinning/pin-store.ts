import type { Write } from '@stowage/datastore-core'
import { slices } from '@stowage/datastore-core/internal'
import type { Datastore, Key, Pair } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ifThereIsRoom } from '../errors.js'
import type { RootPin } from '../pins/pin-format.js'
import {
  DIRTY,
  detailKeys,
  idAt,
  indexKey,
  newIdPrefix,
  ROOT_TYPES,
  recordEncoder,
  recordKey,
  UNINDEXED,
} from '../pins/pin-format.js'
import type { StoredPin } from '../pins/pin-reader.js'
import { PinReader, readablePartOf } from '../pins/pin-reader.js'
import { isProxyPin } from '../pins/tag-format.js'
import { IndexEntries } from './index-entries.js'
import type { Steps } from './write-steps.js'
import { deleteDurably, putDurably, writeSteps } from './write-steps.js'

/** From this many CIDs on, one pass over the indexes is likely to cost less than two queries for each. */
const MIN_BULK = 32
/** A LevelDB query has to step over the deleted keys that follow its range, so it gets slower with each removal. */
const MAX_REMOVALS_WITH_QUERIES = 100
/** After this many, what is remembered of removed pins may be dropped. */
const MIN_REMOVALS = 100_000
const FINDS_AT_ONCE = 256
const NOTHING = new Uint8Array(0)

const put = (key: Key): Pair => ({ key, value: NOTHING })

export interface NewPin {
  pin: RootPin
  /** Whether its DAG has been seen whole. */
  isChecked: boolean
  id?: string
}

export interface Revision {
  added: NewPin[]
  removed: StoredPin[]
  /** Written before the new pins, and deleted after the old ones. */
  others: Write[]
  /** Written after the new pins, and before the old ones are removed. */
  commits: Write[]
}

/** Writes Kubo's pin records and indexes. It relies on being their only writer, and its calls must not overlap. */
export class PinStore {
  readonly #store: Datastore
  readonly #unlimited: Datastore
  readonly #reader: PinReader
  /** Without the proxy pins, which are found by their ids. */
  #entries: IndexEntries | undefined
  #removals = 0

  /** `unlimited` is the same store without its quota. */
  constructor(store: Datastore, unlimited = store, reader = new PinReader(store)) {
    this.#store = store
    this.#unlimited = unlimited
    this.#reader = reader
  }

  /** The pins of each CID, other than a tag's. */
  async findMany(cids: CID[]): Promise<StoredPin[][]> {
    if (this.#entries === undefined && cids.length > 0) {
      if (cids.length < MIN_BULK && this.#removals <= MAX_REMOVALS_WITH_QUERIES)
        return await Promise.all(
          cids.map(async (cid) => (await this.#reader.find(cid)).filter((pin) => !isProxyPin(pin))),
        )
      const entries = new IndexEntries()
      for (const type of ROOT_TYPES)
        for await (const page of this.#reader.entries(type))
          for (const entry of page) if (!isProxyPin(entry)) entries.set(entry, true)
      this.#entries = entries
    }
    const found = cids.map((cid) => this.#entries?.of(cid) ?? [])
    const pins: StoredPin[] = []
    for (const some of slices(found.flat(), FINDS_AT_ONCE))
      pins.push(...(await this.#reader.withRecords(some)))
    let end = 0
    return found.map(({ length }) => {
      end += length
      return pins.slice(end - length, end)
    })
  }

  /** Applies a revision durably. A failure or a crash leaves all of its new pins or none, and no half of a pin. */
  async write({ added, removed, others, commits }: Revision): Promise<void> {
    await this.#finishInterrupted()
    const [prefix, encodeRecord] = [newIdPrefix(), recordEncoder()]
    const steps: Steps = {
      records: [],
      others: others.filter((write): write is Pair => write.value !== null),
      entries: [],
      commits,
      oldEntries: removed.map(({ key }) => key),
      leftovers: others.flatMap(({ key, value }) => (value === null ? key : [])),
    }
    for (const [at, { pin, isChecked, id = idAt(prefix, at, isChecked) }] of added.entries()) {
      const key = indexKey(pin, id)
      steps.records.push({ key: recordKey(id), value: encodeRecord(pin) }, ...detailKeys(pin, id).map(put))
      steps.entries.push(put(key))
      if (!isProxyPin({ cid: pin.cid, id })) this.#entries?.set({ cid: pin.cid, type: pin.type, key }, true)
    }
    for (const pin of removed) {
      steps.leftovers.push(recordKey(pin.id), ...detailKeys(readablePartOf(pin), pin.id))
      if (!isProxyPin(pin)) this.#entries?.set(pin, false)
    }

    this.#removals += removed.length
    if (this.#removals > Math.max(MIN_REMOVALS, (this.#entries?.size ?? 0) / 2)) {
      this.#entries = undefined
      this.#removals = MAX_REMOVALS_WITH_QUERIES
    }
    try {
      await writeSteps(this.#store, this.#unlimited, steps, prefix)
    } catch (error) {
      this.#entries = undefined
      this.#reader.noteFinished(false)
      throw error
    }
  }

  async #finishInterrupted(): Promise<void> {
    const store = this.#unlimited
    const { isDirty, hasNote, entries } = await this.#reader.interrupted()
    await putDurably(
      store,
      entries.map(({ key }) => put(key)),
    )
    if (isDirty) await ifThereIsRoom(putDurably(store, [{ key: DIRTY, value: Uint8Array.of(0) }]))
    if (hasNote) await deleteDurably(store, [UNINDEXED])
    this.#reader.noteFinished(true)
  }
}
