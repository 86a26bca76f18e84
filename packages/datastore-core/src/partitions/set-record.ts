import { type Datastore, Key, OpenFailedError } from '@stowage/interface-datastore'
import { unlessAbsent } from '../base/failure.js'

const FORMAT = 1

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
    const { format, ...record } = JSON.parse(new TextDecoder().decode(bytes))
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

/** Also makes all that the store has acknowledged durable, first. */
export async function writeRecord(name: string, store: Datastore, record: SetRecord): Promise<void> {
  await store.sync()
  await store.put(RECORD_KEY, new TextEncoder().encode(JSON.stringify({ format: FORMAT, ...record, name })))
  await store.sync()
}

export async function hasEntries(store: Datastore): Promise<boolean> {
  for await (const key of store.queryKeys({ limit: 2 })) if (!key.equals(RECORD_KEY)) return true
  return false
}
