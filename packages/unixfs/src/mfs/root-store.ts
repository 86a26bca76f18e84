import {
  type Advice,
  diagnosisOf,
  hasCode,
  quote,
  sameValue,
  unlessMissing,
  withAdvice,
} from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  Key,
  supports,
  UnknownOutcomeError,
} from '@stowage/interface-datastore'
import { type Hold, InvalidCidError, type Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'

const MFS_ROOT = new Key('/local/filesroot')

export const setRootAdvice = (isTagged: boolean): Advice => ({
  kind: 'setTreeRoot',
  isTagged,
  text: 'Go back to an earlier or an empty root with setRoot().',
})

/** A tree's root, as it was when it was read. */
export interface RootRecord {
  /** Absent if the tree has never been written, or if the record is damaged. */
  cid?: CID | undefined
  damage?: Error
  /** Durably, after all blocks. Resolves to `false`, and changes nothing, if the root is no longer this one. */
  replace(cid: CID, hold: Hold): Promise<boolean>
}

/** Where a tree's root is recorded. */
export interface RootStore {
  /** Names the tree in messages. */
  readonly label: string
  readonly isTagged: boolean
  /** Kubo gives its root the CID version and hash of the config, where other directories keep their own. */
  readonly followsConfig: boolean
  read(options: AbortOptions): Promise<RootRecord>
}

export function kuboRoot(repo: Repo): RootStore {
  const label = `the MFS of repo ${repo.path}`
  return {
    label,
    isTagged: false,
    followsConfig: true,
    async read(options) {
      const bytes = await unlessMissing(repo.datastore.get(MFS_ROOT, options))
      async function replace(cid: CID): Promise<boolean> {
        await repo.blocks.sync()
        if (!(await swap(repo.datastore, bytes ?? null, cid.bytes))) return false
        await repo.datastore.sync().catch((cause) => {
          // That code tells a caller to try again, which would apply the edit twice.
          if (!hasCode(cause, 'ERR_OPERATION_FAILED')) throw cause
          throw new UnknownOutcomeError(
            `An edit of ${label} was applied, but may not be durable (${diagnosisOf(cause).problem.replace(/\.$/, '')}). Read the tree before you repeat it.`,
            { cause },
          )
        })
        return true
      }
      try {
        return { cid: bytes && CID.decode(bytes), replace }
      } catch (cause) {
        const damage = new InvalidCidError(`The root of ${label}, at ${MFS_ROOT}, is not a CID.`, { cause })
        return { damage: withAdvice(damage, setRootAdvice(false)), replace }
      }
    },
  }
}

/** The two steps are enough where only this process writes, since its edits take turns. A shared repo has the one step. */
async function swap(store: Datastore, expected: Uint8Array | null, root: Uint8Array): Promise<boolean> {
  if (supports(store, 'compareAndSwap')) return await store.compareAndSwap(MFS_ROOT, expected, root)
  if (!sameValue((await unlessMissing(store.get(MFS_ROOT))) ?? null, expected)) return false
  await store.put(MFS_ROOT, root)
  return true
}

export function taggedRoot(repo: Repo, name: string): RootStore {
  return {
    label: `the tree ${quote(name, 300)} of repo ${repo.path}`,
    isTagged: true,
    followsConfig: false,
    async read(options) {
      const old = (await unlessMissing(repo.tags.get(name, options)))?.cid
      async function replace(cid: CID, hold: Hold): Promise<boolean> {
        try {
          await repo.tags.set(name, cid, { expected: old ?? null, keepDetails: true, hold })
          return true
        } catch (error) {
          if (hasCode(error, 'ERR_CONFLICT')) return false
          throw error
        }
      }
      return { cid: old, replace }
    },
  }
}

/** Reads the root, and keeps all of its DAG from GC until the hold is released. */
export async function retainedRoot(store: RootStore, hold: Hold, options: AbortOptions): Promise<RootRecord> {
  for (let record = await store.read(options); ; ) {
    const { cid } = record
    if (cid === undefined) return record
    hold.retain(cid)
    // The hold is in time only if the root was not replaced before it.
    record = await store.read(options)
    if (cid.equals(record.cid)) return record
  }
}
