import { ByteMap } from '@stowage/dag/internal'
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
import type { Steps } from './write-steps.js'
import { deleteDurably, putDurably, writeSteps } from './write-steps.js'

/** From this many CIDs on, one pass over the indexes is likely to cost less than two queries for each. */
const MIN_BULK = 32
/** After this many, what is remembered of removed pins may be dropped. */
const MIN_REMOVALS = 100_000
const FINDS_AT_ONCE = 256
const NOTHING = new Uint8Array(0)

const put = (key: Key): Pair => ({ key, value: NOTHING })

export interface Revision {
  added: RootPin[]
  removed: StoredPin[]
  /** What belongs with those pins. */
  others: Write[]
}

/** Writes Kubo's pin records and indexes. It relies on being their only writer, and its calls must not overlap. */
export class PinStore {
  readonly #store: Datastore
  readonly #unlimited: Datastore
  readonly #reader: PinReader
  /** Every CID that is pinned, and some that were. */
  #everPinned: ByteMap | undefined
  #removals = 0

  /** `unlimited` is the same store without its quota. */
  constructor(store: Datastore, unlimited = store, reader = new PinReader(store)) {
    this.#store = store
    this.#unlimited = unlimited
    this.#reader = reader
  }

  /** The pins of each CID. */
  async findMany(cids: CID[]): Promise<StoredPin[][]> {
    if (cids.length >= MIN_BULK && this.#everPinned === undefined) {
      const pinned = new ByteMap()
      for (const type of ROOT_TYPES)
        for await (const page of this.#reader.entries(type)) for (const { cid } of page) pinned.set(cid.bytes)
      this.#everPinned = pinned
    }
    const found = cids.map((): StoredPin[] => [])
    const unsure = [...cids.keys()].filter((at) => this.#everPinned?.has((cids[at] as CID).bytes) !== false)
    for (const some of slices(unsure, FINDS_AT_ONCE))
      await Promise.all(
        some.map(async (at) => found[at]?.push(...(await this.#reader.find(cids[at] as CID)))),
      )
    return found
  }

  /** Applies a revision durably. A failure or a crash leaves all of its new pins or none, and no half of a pin. */
  async write({ added, removed, others }: Revision): Promise<void> {
    await this.#finishInterrupted()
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
    for (const pin of removed)
      steps.leftovers.push(recordKey(pin.id), ...detailKeys(readablePartOf(pin), pin.id))

    this.#removals += removed.length
    if (this.#removals > Math.max(MIN_REMOVALS, (this.#everPinned?.size ?? 0) / 2)) {
      this.#everPinned = undefined
      this.#removals = 0
    }
    try {
      await writeSteps(this.#store, this.#unlimited, steps, prefix)
    } catch (error) {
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
