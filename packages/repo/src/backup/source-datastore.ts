import { join, resolve } from 'node:path'
import { ReaderDatastore, type Snapshot, snapshotOf } from '@stowage/datastore-readers/internal'
import { makeFolderDurably } from '@stowage/disk/internal'
import { type AbortOptions, Key, NotSupportedError, type Pair } from '@stowage/interface-datastore'
import type { RepoResources } from '../resources/repo-resources.js'
import { FILESTORE } from '../stores/filestore.js'
import { kindOf, type Leaf } from '../stores/store-kinds.js'

/** Blocks are copied as blocks, also those that Kubo reads from users' files. */
const SKIPPED = ['/blocks', String(FILESTORE)]

/** All stores of a repo's spec but that of the blocks, at one moment. */
export class SourceDatastore {
  readonly #snapshots = new Map<string, Snapshot>()

  /** The stores close with `source`. */
  static async open(
    source: RepoResources,
    leaves: Map<string, Leaf>,
    scratch: string,
    { signal }: AbortOptions,
  ): Promise<SourceDatastore> {
    const opened = new SourceDatastore()
    for (const [mountpoint, leaf] of leaves) {
      if (!('path' in leaf) || SKIPPED.includes(mountpoint)) continue
      const path = resolve(source.files.repoPath, leaf.path)
      const reader = kindOf(leaf).make({ ...leaf, path }, { readOnly: true, sync: true })
      if (!(reader instanceof ReaderDatastore))
        throw new NotSupportedError(
          `Repo ${source.files.repoPath} keeps ${mountpoint} in ${leaf.type}, which cannot be read at one moment. Close the repo, and copy its folder.`,
        )
      await source.open(reader)
      const folder = join(scratch, String(opened.#snapshots.size))
      await makeFolderDurably(folder)
      const ranges = rangesOf(mountpoint, [...leaves.keys(), ...SKIPPED])
      opened.#snapshots.set(mountpoint, snapshotOf(reader, { scratch: folder, ranges, signal }))
    }
    return opened
  }

  async take(): Promise<void> {
    for (const snapshot of this.#snapshots.values()) await snapshot.take()
  }

  /** In pages. */
  async *pairs(): AsyncGenerator<Pair[]> {
    for (const [mountpoint, snapshot] of this.#snapshots) {
      const prefix = new Key(mountpoint)
      for await (const page of snapshot.pairs())
        yield mountpoint === '/' ? page : page.map(({ key, value }) => ({ key: prefix.child(key), value }))
    }
  }
}

/** The keys of a mounted store that no deeper mount covers. `0` is the character after the slash. */
function rangesOf(mountpoint: string, all: string[]): Array<{ start: string; end: string }> {
  const prefix = mountpoint.replace(/\/?$/, '/')
  const covered = all
    .filter((other) => other !== mountpoint && other.startsWith(prefix))
    .map((other) => `${new Key(other.slice(prefix.length)).toString('latin1')}/`)
  const ranges = []
  let start = '/'
  for (const inner of covered.sort()) {
    if (inner < start) continue
    ranges.push({ start, end: inner })
    start = `${inner.slice(0, -1)}0`
  }
  return [...ranges, { start, end: '0' }]
}
