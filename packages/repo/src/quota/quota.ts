import type { Write } from '@stowage/datastore-core'
import { foldersOf, formatBytes, unlessMissing, withAdvice } from '@stowage/datastore-core/internal'
import {
  type Datastore,
  InvalidParametersError,
  QuotaExceededError,
  supports,
} from '@stowage/interface-datastore'
import { freeBytesAt } from '../files/paths.js'
import type { Gate } from '../stores/write-gate.js'
import { Budget } from './budget.js'

/** What an entry is taken to need beside its key and value, in a store that does not tell. */
const ENTRY_OVERHEAD = 32
/** Other programs fill the disk too. */
const FREE_SPACE_MAX_AGE = 1000

export interface Quota {
  /** Refuses a write that could take `repoSize` past this many bytes. */
  maxBytes?: number | undefined
  /** Refuses a write that could leave fewer bytes than this free on the repo's disk. */
  minFreeBytes?: number | undefined
}

type Overhead = 'usageOverhead' | 'diskOverhead'

interface Measured {
  path: string
  blocks: Datastore
  size(): Promise<number>
}

/** Makes the gates for a repo's stores. They share its limits, and tell `onWrite` what each write may have added. */
export function quotaGates(
  repo: Measured,
  quota: Quota,
  onWrite: (bytes: number) => void,
): (store: Datastore) => Gate {
  const limit = quota.maxBytes === undefined ? undefined : sizeLimit(repo, quota.maxBytes)
  const floor = quota.minFreeBytes === undefined ? undefined : freeSpaceFloor(repo, quota.minFreeBytes)

  return (store) => {
    const profile = supports(store, 'writeProfile') ? store.writeProfile() : undefined
    const costOf = (writes: Write[], overhead: Overhead): number =>
      writes.reduce((sum, { key, value }) => {
        return value === null
          ? sum
          : sum + value.length + (profile?.[overhead] ?? String(key).length + ENTRY_OVERHEAD)
      }, 0)
    const newOf = async (writes: Write[]): Promise<Write[]> => {
      if (!profile?.reusesSpace) return writes
      const sizes = await Promise.all(writes.map(({ key }) => unlessMissing(store.getSize(key))))
      return writes.filter(({ value }, at) => sizes[at] !== value?.length)
    }

    return (writes, options, begin) => {
      const within = <T>(
        budget: Budget | undefined,
        overhead: Overhead,
        write: () => Promise<T>,
      ): Promise<T> =>
        budget?.spend(costOf(writes, overhead), async () => costOf(await newOf(writes), overhead), write) ??
        write()
      const write = within(limit, 'usageOverhead', () => within(floor, 'diskOverhead', () => begin(options)))
      return write.finally(() => onWrite(costOf(writes, 'usageOverhead')))
    }
  }
}

function sizeLimit({ path, size }: Measured, maxBytes: number): Budget {
  return new Budget({
    room: async () => maxBytes - (await size()),
    refusal: (cost, room) =>
      withAdvice(
        new QuotaExceededError(
          `Cannot write ${formatBytes(cost)} to repo ${path}: ${formatBytes(room)} is left of its limit of ` +
            `${formatBytes(maxBytes)}.`,
        ),
        { kind: 'raiseQuota', text: 'Unpin something and run gc(), or raise quota.maxBytes.' },
      ),
  })
}

function freeSpaceFloor({ path, blocks }: Measured, minFreeBytes: number): Budget {
  const folders = [path, ...foldersOf([blocks]).map((folder) => folder.path)]
  return new Budget({
    maxAge: FREE_SPACE_MAX_AGE,
    room: async () =>
      Math.min(...(await Promise.all(folders.map((folder) => freeBytesAt(folder))))) - minFreeBytes,
    refusal: (cost, room) =>
      withAdvice(
        new QuotaExceededError(
          `Cannot write ${formatBytes(cost)} to repo ${path}: its disk has ${formatBytes(room)} to spare above the ` +
            `${formatBytes(minFreeBytes)} that are to stay free. Free some disk space.`,
        ),
        { kind: 'lowerFreeSpace', text: ', or lower quota.minFreeBytes.' },
      ),
  })
}

export function checkBytes(name: string, bytes: number | undefined): void {
  if (bytes !== undefined && !(bytes >= 0))
    throw new InvalidParametersError(`${name} is a number of bytes, not ${bytes}.`)
}
