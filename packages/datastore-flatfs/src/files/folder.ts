import { resolve } from 'node:path'
import { slices } from '@stowage/datastore-core/internal'
import {
  type Call,
  type Disk,
  type Listing,
  makeFolderDurably,
  missingPathError,
  type Outcome,
  runOne,
  Syncfs,
  threadedDisk,
  tolerant,
} from '@stowage/disk/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

/** Below this, flushing each file is as quick as flushing the whole file system. */
const MIN_FILES_FOR_SYNCFS = 8
const FLUSHES_AT_ONCE = 256

export interface FolderOptions {
  disk?: Disk
  mode?: number
  syncfs?: boolean
}

/** A store's folder. Paths within it are relative, with `/` between their parts, and `''` is the folder itself. */
export class Folder {
  readonly path: string
  readonly disk: Disk
  /** The mode of new folders, before the umask. */
  readonly mode: number
  readonly #usesSyncfs: boolean
  #syncfs: Syncfs | undefined

  constructor(path: string, { disk = threadedDisk, mode = 0o777, syncfs = true }: FolderOptions) {
    if (typeof path !== 'string' || path === '' || path.includes('\0')) {
      throw new InvalidParametersError(`A store needs the path of its folder, not ${JSON.stringify(path)}.`)
    }
    this.path = resolve(path)
    this.disk = tolerant(disk)
    this.mode = mode
    this.#usesSyncfs = syncfs
  }

  at(relative: string): string {
    return relative === '' ? this.path : `${this.path}/${relative}`
  }

  async list(): Promise<Listing> {
    const listing = await runOne(this.disk, { op: 'list', path: this.path })
    if (listing === null) throw missingPathError(this.path)
    return listing
  }

  /** Runs calls for which a missing file means an absent key. That holds only while the folder is there. */
  async runInside<C extends Call>(calls: readonly C[]): Promise<Array<Outcome<C['op']>>> {
    const outcomes = await this.disk.run<Call>([...calls, { op: 'stat', path: this.path }])
    const isGone = outcomes.pop() === null
    return (isGone ? calls.map(() => missingPathError(this.path)) : outcomes) as Array<Outcome<C['op']>>
  }

  /** Must be called before writes that are to share a flush of the file system. It keeps a descriptor until `release`. */
  watchWrites(): Syncfs | undefined {
    if (this.#usesSyncfs && (this.#syncfs?.ended ?? true)) this.#syncfs = new Syncfs(this.path)
    return this.#syncfs
  }

  release(): void {
    this.#syncfs?.end()
  }

  /** Tries to flush everything at once, in the place of `files` single flushes. `false` if each needs its own flush. */
  async flushAll(files: number, syncfs: Syncfs | undefined): Promise<boolean> {
    if (syncfs === undefined || files < MIN_FILES_FOR_SYNCFS) return false
    return (await this.disk.run([{ op: 'flushAll', path: this.path, files, syncfs }]))[0] === true
  }

  /** Flushes files or folders in the cheapest way, and tells how each fared. `syncfs` must be older than their writes. */
  async flush(
    op: 'flushFile' | 'flushFolder',
    paths: string[],
    syncfs?: Syncfs,
  ): Promise<Array<Outcome<typeof op>>> {
    if (await this.flushAll(paths.length, syncfs)) return paths.map(() => true)
    const outcomes: Array<Outcome<typeof op>> = []
    for (const slice of slices(paths, FLUSHES_AT_ONCE))
      outcomes.push(...(await this.disk.run(slice.map((path) => ({ op, path: this.at(path) })))))
    return outcomes
  }

  async flushOrThrow(op: 'flushFile' | 'flushFolder', paths: string[]): Promise<void> {
    for (const outcome of await this.flush(op, paths)) if (outcome instanceof Error) throw outcome
  }

  /** Makes the folder, or another at a full path, with any missing parents, durably. */
  create(path = this.path): Promise<void> {
    return makeFolderDurably(path, this.mode, this.disk)
  }
}

export function parentOf(relative: string): string {
  return relative.slice(0, Math.max(0, relative.lastIndexOf('/')))
}

export function inFolder(folder: string, name: string): string {
  return folder === '' ? name : `${folder}/${name}`
}
