import { type Datastore, OpenFailedError, supports } from '@stowage/interface-datastore'
import {
  encodeRecord,
  hasEntries,
  type OwnRecord,
  RECORD_KEY,
  readRecord,
  type SetRecord,
  surroundsAnother,
  writeRecord,
} from './set-record.js'

type Stores = ReadonlyMap<string, Datastore>

/** The record of the set that some open stores belong to. If there is none yet, they become one. */
export async function findSet(stores: Stores): Promise<SetRecord> {
  const records = new Map<string, OwnRecord>()
  for (const [name, store] of stores) {
    const record = await readRecord(name, store)
    if (record === undefined) continue
    if (record.name !== name)
      throw new OpenFailedError(
        `The store given as partition ${name} is ${record.name}. Give it its own name.`,
      )
    if (record.epoch > 0) records.set(name, record)
  }
  const [newest] = [...records.values()].sort((a, b) => b.epoch - a.epoch)
  if (newest === undefined) return await formSet(stores)

  const { name: _, ...record } = newest
  for (const { name, set } of records.values()) {
    if (set === record.set) continue
    throw new OpenFailedError(
      `The partitions ${name} and ${newest.name} belong to different sets. Check their paths.`,
    )
  }
  for (const name of record.members) await checkMember(name, stores.get(name), record)
  // The members have all keys until the copy has ended, so the move to a store that has gone can be given up.
  if (record.next?.some((name) => !records.has(name) && !record.members.includes(name)))
    return { set: record.set, epoch: record.epoch + 1, members: record.members }
  return record
}

async function checkMember(name: string, store: Datastore | undefined, newest: SetRecord): Promise<void> {
  if (store === undefined)
    throw new OpenFailedError(
      `Partition ${name} holds some of the keys, and was not given. Pass its store too.`,
    )
  const own = await readRecord(name, store)
  if (own?.set !== newest.set)
    throw new OpenFailedError(
      `The store given as partition ${name} is not that partition. Is its disk mounted?`,
    )
  // No record is written before every member has the last, except that opening may give up a move.
  if (own.epoch < newest.epoch - 2)
    throw new OpenFailedError(`Partition ${name} is older than the others. Restore all from the same backup.`)
}

/** In two rounds, so that after the first store has been told of the set, every member is known to be marked. */
async function formSet(stores: Stores): Promise<SetRecord> {
  for (const [name, store] of stores) {
    if (stores.size === 1 || !(await hasEntries(store))) continue
    throw new OpenFailedError(
      `The new partition ${name} has keys, which might belong elsewhere. Open with that one alone, then add the others.`,
    )
  }
  const record = { set: crypto.randomUUID() as string, epoch: 0, members: [...stores.keys()].sort() }
  // Processes that begin at the same moment agree on the set through its first partition.
  const firstName = record.members[0] as string
  const first = stores.get(firstName) as Datastore
  if (supports(first, 'compareAndSwap'))
    await first.compareAndSwap(RECORD_KEY, null, encodeRecord(firstName, record))
  record.set = (await readRecord(firstName, first))?.set ?? record.set

  for (const [name, store] of stores) await writeRecord(name, store, record)
  for (const [name, store] of stores.size > 1 ? stores : []) {
    if ((await readRecord(name, store))?.name === name && !(await surroundsAnother(store, record.set)))
      continue
    for (const marked of stores.values()) await marked.delete(RECORD_KEY)
    throw new OpenFailedError(
      `Partition ${name} is the same store as another, or has one within it. Keep them apart.`,
    )
  }
  return { ...record, epoch: 1 }
}
