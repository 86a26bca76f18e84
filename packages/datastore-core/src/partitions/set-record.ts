import { type Datastore, Key, OpenFailedError, supports } from '@stowage/interface-datastore'
import { groupingOf } from '../base/internals.js'
import type { Write } from '../base/store-types.js'
import { cut } from '../bulk/write-many.js'
import { unlessAbsent } from '../checks/failure.js'
import { parseJson } from '../text/json.js'
import { addWrite } from '../wrappers/wrapper-datastore.js'

const FORMAT = 1
/** DynamoDB takes 4 MB. */
const TRANSACTION_BYTES = 3_000_000

/** Every partition has the set's record here. It has two segments, which some stores need. */
export const RECORD_KEY = new Key('/.stowage/partitions')

/** Which partitions make up a set. Of the copies that they hold, the one with the highest epoch counts. */
export interface SetRecord {
  set: string
  /** 0 while the set is being formed. */
  epoch: number
  /** Reads and writes go to these. */
  members: string[]
  /** While keys are being copied: the members to come. */
  next?: string[]
  /** While the old copies are being deleted: the members that were. */
  previous?: string[]
}

/** A partition's copy, which also tells the partition's own name. */
export type OwnRecord = SetRecord & { name: string }

export async function readRecord(name: string, store: Datastore): Promise<OwnRecord | undefined> {
  const bytes = await unlessAbsent(() => store.get(RECORD_KEY))
  if (bytes === undefined) return undefined
  try {
    const {
      format,
      nonce: _,
      ...record
    } = parseJson(new TextDecoder().decode(bytes), 'The record of the partitions')
    if (format !== FORMAT) throw new Error(`It has the format ${format}, not ${FORMAT}.`)
    if (!Array.isArray(record.members) || !Number.isInteger(record.epoch))
      throw new Error('It lacks a field.')
    return record
  } catch (cause) {
    throw new OpenFailedError(
      `The key ${RECORD_KEY} of partition ${name} is damaged, or from a later version of Stowage. Restore it, or upgrade.`,
      { cause },
    )
  }
}

/**
 * Also makes all that the store has acknowledged durable, first.
 *
 * A write of unknown outcome can arrive at any later time. So each record differs from all before it, and replaces
 * only the one that was read.
 */
export async function writeRecord(name: string, store: Datastore, record: SetRecord): Promise<void> {
  const bytes = encodeRecord(name, record)
  await store.sync()
  if (!supports(store, 'compareAndSwap')) await store.put(RECORD_KEY, bytes)
  else {
    const found = async () => (await unlessAbsent(() => store.get(RECORD_KEY))) ?? null
    while (!(await store.compareAndSwap(RECORD_KEY, await found(), bytes)));
  }
  await store.sync()
}

export function encodeRecord(name: string, record: SetRecord): Uint8Array {
  return new TextEncoder().encode(
    JSON.stringify({ format: FORMAT, ...record, name, nonce: crypto.randomUUID() }),
  )
}

/** The writes of a change. In a store with transactions, they cannot arrive after its record has been written again. */
export async function writeUnderRecord(store: Datastore, writes: Write[]): Promise<void> {
  for (const part of writes.length > 0
    ? cut(writes, Math.min(TRANSACTION_BYTES, groupingOf([store]).maxGroupBytes))
    : []) {
    const transaction = supports(store, 'transactions') ? store.transaction() : undefined
    await transaction?.has(RECORD_KEY)
    const target = transaction ?? store.batch()
    for (const write of part) addWrite(target, write)
    await target.commit()
  }
}

/** Whether a store shows another partition of the set among its keys, as it does if their prefixes are nested. */
export async function surroundsAnother(store: Datastore, set: string): Promise<boolean> {
  const isInner = (key: Key): boolean => !key.equals(RECORD_KEY) && String(key).endsWith(String(RECORD_KEY))
  for await (const key of store.queryKeys({ filters: [isInner] }))
    if (new TextDecoder().decode(await unlessAbsent(() => store.get(key))).includes(set)) return true
  return false
}

export async function hasEntries(store: Datastore): Promise<boolean> {
  for await (const key of store.queryKeys({ limit: 2 })) if (!key.equals(RECORD_KEY)) return true
  return false
}
