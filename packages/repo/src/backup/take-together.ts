// A file belongs to the datastore's moment if it is the same just before and just after that. Nothing slow happens
// between the two looks, so a busy writer seldom gets between them, and another attempt costs little.
import { join } from 'node:path'
import { printable, unlessMissing } from '@stowage/datastore-core/internal'
import { MoveFailedError } from '../errors.js'
import { GENERATION_FILE } from '../generation/generation-keys.js'
import type { LeftOut } from '../moving/copy.js'
import { changesBetween, type FileList, listFiles } from './file-list.js'
import type { NextFiles } from './next-files.js'
import type { Source } from './next-moment.js'

const MAX_ATTEMPTS = 200
/** Of those, how many may get as far as copying. A large file that changes meanwhile has to be copied again. */
const MAX_COPIES = 5

interface Taken {
  time: Date
  leftOut: LeftOut[]
  /** The root's generation file. */
  generation: Uint8Array | undefined
}

class FilesChanged extends Error {
  readonly paths: string[]

  constructor(paths: string[]) {
    super()
    this.paths = paths
  }
}

/** Takes a snapshot of the source's datastore, and brings `files` to the same moment. */
export async function takeTogether(source: Source, files: NextFiles): Promise<Taken> {
  const { path, storeFolders, resources, datastore } = source
  let copies = 0

  async function assertSame(before: FileList, among?: Set<string>): Promise<void> {
    const changes = changesBetween(before, await listFiles(path, storeFolders))
    const paths = changes.filter((name) => among?.has(name) ?? true)
    if (paths.length > 0) throw new FilesChanged(paths)
  }

  async function takeOnce(): Promise<Taken> {
    // The root's first, since a writer renews it last.
    const generation = await unlessMissing(resources.root.get(GENERATION_FILE))
    const taken: Taken = { generation, time: new Date(), leftOut: [] }
    const before = await listFiles(path, storeFolders, (one) => taken.leftOut.push(one))
    await files.preload(before)
    await datastore.take(() => {
      taken.time = new Date()
      return assertSame(before)
    })
    copies++
    // A change explains a failure to copy, and so takes its place.
    await files.update(before).finally(() => assertSame(before, files.readLate))
    return taken
  }

  const counts = new Map<string, number>()
  let busiest = ''
  for (let attempt = 0; attempt < MAX_ATTEMPTS && copies < MAX_COPIES; attempt++) {
    try {
      return await takeOnce()
    } catch (error) {
      if (!(error instanceof FilesChanged)) throw error
      for (const name of error.paths) {
        const count = (counts.get(name) ?? 0) + 1
        counts.set(name, count)
        if (count >= (counts.get(busiest) ?? 0)) busiest = name
      }
    }
  }
  throw new MoveFailedError(
    printable(
      `${join(path, busiest)} changes faster than it can be copied. If it is no part of the repo, move it out of that folder. Otherwise try again.`,
    ),
  )
}
