import { join, resolve } from 'node:path'
import { MountDatastore } from '@stowage/datastore-core'
import { ReaderDatastore, snapshotsOf } from '@stowage/datastore-readers/internal'
import { makeFolderDurably } from '@stowage/disk/internal'
import {
  type AbortOptions,
  type Datastore,
  Key,
  NotSupportedError,
  type Pair,
} from '@stowage/interface-datastore'
import type { OpenStores, RepoResources } from '../resources/repo-resources.js'
import { FILESTORE } from '../stores/filestore.js'
import { kindOf } from '../stores/store-kinds.js'

/** `0` is the character after the slash. */
const ALL = { start: '/', end: '0' }

/** The keys before, between and after those under some prefixes, which are in order. */
const rangesAround = (prefixes: string[]): Array<typeof ALL> =>
  [ALL.start, ...prefixes.map((prefix) => `${prefix}0`)].map((start, at) => ({
    start,
    end: at < prefixes.length ? `${prefixes[at]}/\0` : ALL.end,
  }))

/** All stores of a repo's spec but that of the blocks. Each is at one moment, and they are taken one after another. */
export interface SourceDatastore {
  /** Answers as of the last `take`. */
  store: Datastore
  /** `atMoment` runs right after the last store's moment, and ends the call if it rejects. */
  take(atMoment: () => Promise<void>): Promise<void>
  pairs(): AsyncGenerator<Pair>
}

/** `scratch` is a folder for copies of the stores' tables. The stores close with `source`. */
export async function openSourceDatastore(
  source: RepoResources,
  { leaves, blocksInDatastore }: OpenStores,
  scratch: string,
  { signal }: AbortOptions,
): Promise<SourceDatastore> {
  const { repoPath } = source.files
  // Blocks are copied as blocks, also those that Kubo reads from users' files.
  const ranges = rangesAround([...(blocksInDatastore ? ['/blocks'] : []), String(FILESTORE)])
  const mounts: Array<{ prefix: Key; datastore: Datastore }> = []
  const takes: Array<ReturnType<typeof snapshotsOf>> = []
  for (const [mountpoint, leaf] of leaves) {
    if (!('path' in leaf) || ['/blocks', String(FILESTORE)].includes(mountpoint)) continue
    const reader = kindOf(leaf).make(
      { ...leaf, path: resolve(repoPath, leaf.path) },
      { readOnly: true, sync: true },
    )
    if (!(reader instanceof ReaderDatastore))
      throw new NotSupportedError(
        `Repo ${repoPath} keeps ${mountpoint} in ${leaf.type}, which cannot be read at one moment. Close the repo, and copy its folder.`,
      )
    await source.open(reader)
    const folder = join(scratch, String(mounts.length))
    await makeFolderDurably(folder)
    mounts.push({ prefix: new Key(mountpoint), datastore: reader })
    takes.push(snapshotsOf(reader, { scratch: folder, ranges: mountpoint === '/' ? ranges : [ALL], signal }))
  }
  const store = await source.open(new MountDatastore(mounts))
  return {
    store,
    async take(atMoment) {
      for (const take of takes.slice(0, -1)) await take()
      await (takes.at(-1)?.(atMoment) ?? atMoment())
    },
    async *pairs() {
      for (const { start, end } of ranges) {
        const range = { gte: new Key(start), lt: end === ALL.end ? undefined : new Key(end) }
        yield* store.query({ range }, { signal })
      }
    },
  }
}
