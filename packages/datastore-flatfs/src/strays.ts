import { withAdvice } from '@stowage/datastore-core/internal'
import { runAll, runOne } from '@stowage/disk/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { type Folder, inFolder, parentOf } from './files/folder.js'
import { walk } from './files/walk.js'
import { FlatfsLayout } from './flatfs-layout.js'

const MAX_NAMED = 5

interface Stray {
  path: string
  /** Where the file belongs, if it is named for a key. */
  properPath?: string
}

/** Whatever lies in a shard and is not the file of a key that belongs there. */
async function* findStrays(
  folder: Folder,
  layout: FlatfsLayout,
  { signal }: AbortOptions,
): AsyncGenerator<Stray> {
  for await (const listings of walk(folder, (path) => layout.enters(path))) {
    signal?.throwIfAborted()
    for (const { path, files, folders } of listings) {
      if (path === '') continue
      // Like Go, this passes over the dot files that file managers leave.
      for (const name of [...folders, ...files.filter((name) => !layout.keyOf(path, name))]) {
        if (name.startsWith('.')) continue
        const key = folders.includes(name) ? undefined : FlatfsLayout.keyNamed(name)
        yield { path: inFolder(path, name), properPath: key && layout.pathOf(key) }
      }
    }
  }
}

/** Throws if any shard holds a stray. */
export async function checkShards(
  folder: Folder,
  layout: FlatfsLayout,
  options: AbortOptions,
): Promise<void> {
  const named: string[] = []
  let count = 0
  for await (const { path } of findStrays(folder, layout, options)) {
    if (count++ < MAX_NAMED) named.push(JSON.stringify(path))
  }
  if (count === 0) return
  throw withAdvice(
    new Error(
      `${count} of its files cannot be read by any key (${named.join(', ')}${count > MAX_NAMED ? ', …' : ''}).`,
    ),
    { kind: 'scrub', text: 'scrub() moves misplaced ones home; the others have to be moved out by hand.' },
  )
}

/** Moves misplaced files to their shards where the place is free, and removes old go-ds-flatfs temporary files. */
export async function repairShards(
  folder: Folder,
  layout: FlatfsLayout,
  options: AbortOptions,
): Promise<void> {
  const { disk } = folder
  for await (const { path, properPath } of findStrays(folder, layout, options)) {
    if (/\/put-\d+$/.test(path)) await runOne(disk, { op: 'unlink', path: folder.at(path) })
    if (
      properPath === undefined ||
      (await runOne(disk, { op: 'stat', path: folder.at(properPath) })) !== null
    )
      continue
    await folder.create(folder.at(parentOf(properPath)))
    await runOne(disk, { op: 'rename', path: folder.at(path), to: folder.at(properPath), replace: false })
    await runAll(
      disk,
      [properPath, path].map((file) => ({ op: 'flushFolder', path: folder.at(parentOf(file)) }) as const),
    )
  }
}
