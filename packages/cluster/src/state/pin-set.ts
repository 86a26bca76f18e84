import { setTimeout as sleep } from 'node:timers/promises'
import type { BaseDatastore, Write } from '@stowage/datastore-core'
import {
  abortable,
  GroupCommit,
  hasCode,
  nextTurn,
  readMany,
  throwIfAborted,
  unlessMissing,
  writeIf,
} from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Key,
  LimitExceededError,
  OperationFailedError,
} from '@stowage/interface-datastore'
import type { Pin } from './pin.js'
import { CLUSTER, decode, encode, keyIn, MAX_UNKNOWN_OUTCOMES, PINS, update } from './records.js'

const MAX_PIN_BYTES = 256 * 1024
/** etcd takes 128 keys in a transaction. One is left for the cluster's record, or for the leader's fence. */
const UPDATES_AT_ONCE = 127
const MAX_CONFLICT_PAUSE = 50

type PinChange = (pin: Pin | undefined) => Pin | undefined

interface Update {
  cid: string
  change: PinChange
  signal: AbortSignal | undefined
  /** Stays unset if the update has to be made on its own. */
  outcome?: { pin: Pin | undefined } | undefined
}

/** Reads and writes pins, and other records of the cluster. To write `undefined` deletes. */
export interface RecordTransaction {
  get<T>(key: Key): Promise<T | undefined>
  set(key: Key, record: unknown): void
  getPin(cid: string): Promise<Pin | undefined>
  setPin(cid: string, pin: Pin | undefined): void
}

/** The cluster's pins. Each CID has one record, which changes only on the condition that it is as it was read. */
export class PinSet {
  readonly #store: BaseDatastore
  readonly #clusterId: string
  readonly #updates = new GroupCommit<Update>({
    commit: (updates) => this.#updateTogether(updates),
    schedule: (start) => new Promise(nextTurn).then(start),
    maxSize: UPDATES_AT_ONCE,
    sizeOf: () => 1,
  })

  constructor(store: BaseDatastore, clusterId: string) {
    this.#store = store
    this.#clusterId = clusterId
  }

  async get(cid: string, options: AbortOptions = {}): Promise<Pin | undefined> {
    return (await this.getMany([cid], options))[0]
  }

  async getMany(cids: string[], options: AbortOptions = {}): Promise<Array<Pin | undefined>> {
    const values = await this.#read(
      cids.map((cid) => keyIn(PINS, cid)),
      options,
    )
    return values.map((bytes) => bytes && decode<Pin>(bytes))
  }

  async *list(options: AbortOptions = {}): AsyncGenerator<Pin> {
    await this.assertIntact(options)
    for await (const { value } of this.#store.query({ under: PINS }, options)) yield decode<Pin>(value)
  }

  /** `change` can be called again, also with its own result. The calls of one turn of the event loop share a commit. */
  async update(cid: string, change: PinChange, options: AbortOptions = {}): Promise<Pin | undefined> {
    const call: Update = { cid, change: (pin) => checkSize(change(pin)), signal: options.signal }
    await abortable(this.#updates.add([call]).committed, options.signal)
    if (call.outcome !== undefined) return call.outcome.pin
    const key = keyIn(PINS, cid)
    const read = async (): Promise<Uint8Array | undefined> => (await this.#read([key], options))[0]
    return await update<Pin>(this.#store, key, call.change, options, read)
  }

  /**
   * Changes several records in one step. `work` runs again after a conflict, and after a commit of unknown outcome, so
   * it may find its own earlier writes.
   */
  async transact<T>(
    work: (records: RecordTransaction) => Promise<T>,
    options: AbortOptions = {},
  ): Promise<T> {
    for (let [conflicts, unknown] = [0, 0]; ; ) {
      const transaction = this.#store.transaction()
      let hasWritten = false
      const records: RecordTransaction = {
        get: <R>(key: Key) =>
          unlessMissing(transaction.get(key, options)).then((bytes) => bytes && decode<R>(bytes)),
        set(key, record) {
          hasWritten = true
          if (record === undefined) transaction.delete(key)
          else transaction.put(key, encode(record))
        },
        getPin: (cid) => records.get<Pin>(keyIn(PINS, cid)),
        setPin: (cid, pin) => records.set(keyIn(PINS, cid), checkSize(pin)),
      }
      const result = await work(records).finally(() => this.assertIntact(options))
      try {
        if (hasWritten) await transaction.commit(options)
        return result
      } catch (error) {
        if (hasCode(error, 'ERR_CONFLICT'))
          await sleep(Math.random() * Math.min(MAX_CONFLICT_PAUSE, 2 ** conflicts++))
        else if (!hasCode(error, 'ERR_UNKNOWN_OUTCOME') || ++unknown > MAX_UNKNOWN_OUTCOMES) throw error
      }
    }
  }

  async assertIntact(options: AbortOptions): Promise<void> {
    await this.#read([], options)
  }

  /** An update that fails by itself, or meets another peer's change, is left without an outcome. */
  async #updateTogether(updates: Update[]): Promise<void> {
    // A single update gains nothing here, and on its own it can be aborted.
    if (updates.length === 1) return
    const cids = [...new Set(updates.map(({ cid }) => cid))]
    const keys = cids.map((cid) => keyIn(PINS, cid))
    const stored = await this.#read(keys, {})
    const before = stored.map((bytes) => bytes && decode<Pin>(bytes))
    const pins = new Map(cids.map((cid, at) => [cid, before[at]]))
    const outcomes = updates.map(({ cid, change, signal }) => {
      try {
        throwIfAborted(signal)
        pins.set(cid, change(pins.get(cid)))
        return { pin: pins.get(cid) }
      } catch {
        return undefined
      }
    })
    const [conditions, writes] = [[] as Write[], [] as Write[]]
    for (const [at, pin] of [...pins.values()].entries()) {
      if (pin === before[at]) continue
      conditions.push({ key: keys[at] as Key, value: stored[at] ?? null })
      writes.push({ key: keys[at] as Key, value: pin === undefined ? null : encode(pin) })
    }
    try {
      if (writes.length > 0 && !(await writeIf(this.#store, conditions, writes, {}))) return
    } catch (error) {
      if (hasCode(error, 'ERR_UNKNOWN_OUTCOME', 'ERR_LIMIT_EXCEEDED')) return
      throw error
    }
    for (const [at, one] of updates.entries()) one.outcome = outcomes[at]
  }

  /** An etcd that has been wiped must not read as one in which everything was unpinned. */
  async #read(keys: Key[], options: AbortOptions): Promise<Array<Uint8Array | undefined>> {
    const values = await readMany(this.#store, [...keys, CLUSTER], options)
    const cluster = values.pop()
    if (cluster !== undefined && decode<{ id: string }>(cluster).id === this.#clusterId) return values
    throw new OperationFailedError(
      'The shared store no longer holds this cluster. Restart the peer, and import the pins.',
    )
  }
}

/** The allocations do not count towards the limit, so that a pin can always be moved to other peers. */
function checkSize(pin: Pin | undefined): Pin | undefined {
  if (encode({ ...pin, allocations: [] }).length <= MAX_PIN_BYTES) return pin
  throw new LimitExceededError(`The names, metadata and requests of one pin may take ${MAX_PIN_BYTES} bytes.`)
}
