import type { Syncfs } from '@stowage/disk/internal'
import { runAll, runOne } from '@stowage/disk/internal'
import { type Folder, inFolder } from './folder.js'
import type { LostWrites } from './lost-writes.js'

const MAX_REMEMBERED_FILES = 50_000
/** Seconds by which a file's time can lag the clock, on the coarsest file systems. */
export const FILE_TIME_SLACK = 2

/** What a store with `sync: false` has written and not yet flushed. */
export class Unflushed {
  readonly #folder: Folder
  readonly #folders = new Set<string>()
  /** Dropped when it grows too large; every file in the changed folders is flushed instead. */
  #files: Set<string> | undefined = new Set()
  readonly #lost: LostWrites
  /** When the first unflushed write began, and the `Syncfs` made before it. An earlier opening's writes have no `Syncfs`. */
  #first: { time: number; syncfs: Syncfs | undefined } | undefined
  /** The `Syncfs` made before the latest writes. */
  #syncfs: Syncfs | undefined
  #failure: Error | undefined

  constructor(folder: Folder, lost: LostWrites) {
    this.#folder = folder
    this.#lost = lost
  }

  /** Comes before each group of writes. */
  begin(syncfs: Syncfs | undefined): void {
    this.#first ??= { time: Date.now() - FILE_TIME_SLACK * 1000, syncfs }
    this.#failure ??= this.#syncfs?.failure
    this.#syncfs = syncfs
  }

  add(files: Iterable<string>, folders: Iterable<string>): void {
    for (const folder of folders) this.#folders.add(folder)
    for (const file of files) this.#files?.add(file)
    if (this.#files !== undefined && this.#files.size > MAX_REMEMBERED_FILES) this.#files = undefined
  }

  /** Adds the files in some subfolders that have changed since a time, in milliseconds since 1970. */
  async addChanged(subfolders: string[], since: number): Promise<void> {
    this.#first = { time: Math.min(since, this.#first?.time ?? since), syncfs: undefined }
    for (const folder of await this.#changed(subfolders, since)) {
      this.add(await this.#changed(await this.#filesIn(folder), since), ['', folder])
    }
  }

  /** Must not overlap with writes. A file that fails to be flushed becomes a lost write, and one that was not tried stays due. */
  async flush(): Promise<void> {
    const failure = await this.#flush()
    await this.#lost.assertNone()
    if (failure !== undefined) throw failure
  }

  async #flush(): Promise<Error | undefined> {
    const count = (this.#files?.size ?? MAX_REMEMBERED_FILES) + this.#folders.size
    const syncfs = this.#first?.syncfs
    const isWatched = syncfs !== undefined && !syncfs.ended
    // Where a flush of the file system proves nothing, it still makes the single flushes quick.
    const flushed =
      count > 0 && (await this.#folder.flushAll(count, isWatched ? syncfs : this.#folder.watchWrites()))
    const folderFailure = flushed && isWatched ? undefined : await this.#flushEach()
    // The system forgets a file's error once it drops the file from memory, so a single flush may have missed it.
    const failure = this.#failure ?? this.#syncfs?.failure
    if (failure !== undefined) await this.#loseBeneath('', failure)
    this.#files = new Set()
    this.#folders.clear()
    this.#first = this.#syncfs = this.#failure = undefined
    return failure ?? folderFailure
  }

  /** Resolves to the first failed flush of a folder. If that folder had only deletes, no lost write would report it. */
  async #flushEach(): Promise<Error | undefined> {
    // Failures are acted on before anything is thrown, because the system will not tell of them again.
    for await (const files of this.#due()) {
      const failures = await this.#failuresOf('flushFile', files)
      const lost = failures.filter(({ error }) => !wasNotTried(error))
      if (lost[0])
        await this.#lost.add(
          lost.map(({ path }) => path),
          lost[0].error,
        )
      for (const { error } of failures) if (wasNotTried(error)) throw error
    }
    const failures = await this.#failuresOf('flushFolder', [...this.#folders])
    for (const { path, error } of failures) if (!wasNotTried(error)) await this.#loseBeneath(path, error)
    for (const { error } of failures) if (wasNotTried(error)) throw error
    return failures[0]?.error
  }

  async #failuresOf(
    op: 'flushFile' | 'flushFolder',
    paths: string[],
  ): Promise<Array<{ path: string; error: Error }>> {
    const outcomes = await this.#folder.flush(op, paths)
    return outcomes.flatMap((error, at) =>
      error instanceof Error ? [{ path: paths[at] as string, error }] : [],
    )
  }

  async #loseBeneath(folder: string, error: Error): Promise<void> {
    for await (const due of this.#due()) {
      const files = due.filter((path) => path.startsWith(inFolder(folder, '')))
      const written = this.#files === undefined ? await this.#changed(files, this.#first?.time ?? 0) : files
      await this.#lost.add(written, error)
    }
  }

  async *#due(): AsyncGenerator<string[]> {
    if (this.#files !== undefined) yield [...this.#files]
    else for (const folder of this.#folders) yield await this.#filesIn(folder)
  }

  async #filesIn(folder: string): Promise<string[]> {
    const listing = await runOne(this.#folder.disk, { op: 'list', path: this.#folder.at(folder) })
    return listing?.files.map((name) => inFolder(folder, name)) ?? []
  }

  async #changed(paths: string[], since: number): Promise<string[]> {
    const stats = await runAll(
      this.#folder.disk,
      paths.map((path) => ({ op: 'stat', path: this.#folder.at(path) }) as const),
    )
    return paths.filter((_, at) => (stats[at]?.modified ?? 0) >= since)
  }
}

/** Whether the flush failed before the disk was asked, as when no descriptor is free. */
function wasNotTried(error: NodeJS.ErrnoException): boolean {
  return error.syscall === 'open'
}
