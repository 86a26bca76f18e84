import type { Syncfs } from '@stowage/disk/internal'
import { missingPathError, type Outcome } from '@stowage/disk/internal'
import { type Folder, parentOf } from './folder.js'
import type { Staging } from './staging.js'
import type { Unflushed } from './unflushed.js'

/** Each other writer that opens the folder can wipe the staged files once. */
const MAX_STAGINGS = 16
const MAX_KNOWN_FOLDERS = 40_000

/** A file to put, or to delete if `bytes` is `null`. */
export interface FileWrite {
  path: string
  bytes: Uint8Array | null
  mode: number
}

/** What became of a write. One that is `applied` can still have an `error`, if it could not be flushed. */
export interface Attempt extends FileWrite {
  applied: boolean
  /** The size of the file that it replaced or deleted, if there was one. */
  previousSize: number | undefined
  error: Error | undefined
}

export function attemptAt({ path, bytes, mode }: FileWrite): Attempt {
  return { path, bytes, mode, applied: false, previousSize: undefined, error: undefined }
}

/**
 * Applies a group of writes to different files, with one trip to the disk per step for the whole group.
 * Several groups may be under way at once.
 *
 * A file is written and flushed under a temporary name, and only then renamed, so its real name never shows
 * a part of it. The folders are flushed last, once each, which makes the renames and deletes durable.
 */
export class AtomicWriter {
  readonly #folder: Folder
  readonly #staging: Staging
  /** Folders that exist, and whose own entries are flushed or listed as unflushed. */
  readonly #known = new Set<string>()

  constructor(folder: Folder, staging: Staging) {
    this.#folder = folder
    this.#staging = staging
  }

  /** Records the outcome in each `Attempt`. With `deferred` it does not flush, but notes there what has to be flushed. */
  async apply(writes: Attempt[], deferred?: Unflushed): Promise<void> {
    const flush = deferred === undefined
    // For a single durable write, a flush of the whole file system is never worth it.
    const syncfs = flush && writes.length === 1 ? undefined : this.#folder.watchWrites()
    deferred?.begin(syncfs)
    const puts = writes.filter(({ bytes }) => bytes !== null)
    await this.#delete(writes.filter(({ bytes }) => bytes === null))

    let due = puts
    for (let round = 0; due.length > 0 && round < MAX_STAGINGS; round++) {
      try {
        await (round === 0 ? this.#staging.prepare() : this.#staging.remake())
      } catch (error) {
        for (const write of due) write.error = error as Error
        break
      }
      await this.#makeFolders(due)
      await this.#put(due.filter(isPending), flush, syncfs)
      due = due.filter(isPending)
      if (due.length > 0) this.#known.clear()
    }
    for (const write of due.filter(isPending))
      write.error = missingPathError(this.#folder.at(parentOf(write.path)))

    await this.#settleFolders(
      writes.filter(({ applied }) => applied),
      deferred,
      syncfs,
    )
  }

  /** Writes one file durably, or throws. */
  async write(file: FileWrite): Promise<void> {
    const attempt = attemptAt(file)
    await this.apply([attempt])
    if (attempt.error !== undefined) throw attempt.error
  }

  async #delete(writes: Attempt[]): Promise<void> {
    if (writes.length === 0) return
    const outcomes = await this.#folder.runInside(
      writes.map(({ path }) => ({ op: 'unlink', path: this.#folder.at(path) })),
    )
    for (const [at, write] of writes.entries()) {
      const outcome = outcomes[at]
      if (outcome instanceof Error) write.error = outcome
      else Object.assign(write, { applied: true, previousSize: outcome ?? undefined })
    }
  }

  // Never recursive: that would quietly start a new store in the place of one whose disk has gone.
  async #makeFolders(writes: Attempt[]): Promise<void> {
    const { disk, mode } = this.#folder
    const depthOf = (path: string): number => path.split('/').length
    const unknown = this.#unknownFolders(writes)
    for (const depth of [...new Set(unknown.map(depthOf))].sort((a, b) => a - b)) {
      const folders = unknown.filter((path) => depthOf(path) === depth)
      const outcomes = await disk.run(
        folders.map((path) => ({ op: 'mkdir', path: this.#folder.at(path), mode })),
      )
      for (const [at, outcome] of outcomes.entries()) {
        if (outcome instanceof Error) failBeneath(folders[at] as string, writes, outcome)
      }
    }
  }

  /** Leaves a write pending if its staged file or its folder disappeared under it. */
  async #put(writes: Attempt[], flush: boolean, syncfs: Syncfs | undefined): Promise<void> {
    const folder = this.#folder
    const paths = await this.#staging.names(writes.length)
    // Flushes are several times cheaper once all files of the group exist. That may mean opening each file
    // again. So a lone file, and one whose mode forbids reopening, is flushed as it is written.
    const files = writes.map((write, at) => ({
      write,
      path: paths[at] as string,
      flushed: (flush && writes.length === 1) || (write.mode & 0o600) !== 0o600,
    }))
    // An unflushed file may take a free name, but never replaces a value, which may have been durable.
    const calls = files.map(({ write, path, flushed }) => ({
      op: 'write' as const,
      path: folder.at(path),
      bytes: write.bytes as Uint8Array,
      mode: write.mode,
      flush: flushed,
      to: flushed || !flush ? folder.at(write.path) : undefined,
    }))
    const outcomes = await folder.disk.run(calls)
    const unflushed = files.filter(({ write }, at) => {
      if (calls[at]?.to === undefined) return succeeded(write, outcomes[at])
      noteRename(write, outcomes[at])
      return outcomes[at] === false
    })
    if (unflushed.length > 0) await this.#flushAndRename(unflushed, syncfs)
    // A staged file that cannot be removed now goes at the next open.
    await folder.disk.run(
      files
        .filter(({ write }) => !write.applied)
        .map(({ path }) => ({ op: 'unlink', path: folder.at(path) })),
    )
  }

  async #flushAndRename(
    files: Array<{ write: Attempt; path: string }>,
    syncfs: Syncfs | undefined,
  ): Promise<void> {
    const folder = this.#folder
    const flushes = await folder.flush(
      'flushFile',
      files.map(({ path }) => path),
      syncfs,
    )
    const flushed = files.filter(({ write }, at) => succeeded(write, flushes[at]))
    const renames = await folder.disk.run(
      flushed.map(({ write, path }) => ({
        op: 'rename',
        path: folder.at(path),
        to: folder.at(write.path),
        replace: true,
      })),
    )
    for (const [at, { write }] of flushed.entries()) noteRename(write, renames[at])
  }

  /** A new folder is itself an entry in its parent, which therefore has to be flushed as well. */
  async #settleFolders(
    writes: Attempt[],
    deferred: Unflushed | undefined,
    syncfs: Syncfs | undefined,
  ): Promise<void> {
    const puts = writes.filter(({ bytes }) => bytes !== null)
    const fresh = this.#unknownFolders(puts)
    const folders = [...new Set(writes.map(({ path }) => parentOf(path)).concat(fresh.map(parentOf)))]

    let flushed = true
    if (deferred !== undefined)
      deferred.add(
        puts.map(({ path }) => path),
        folders,
      )
    else {
      for (const [at, outcome] of (await this.#folder.flush('flushFolder', folders, syncfs)).entries()) {
        if (!(outcome instanceof Error)) continue
        failBeneath(folders[at] as string, writes, outcome)
        flushed = false
      }
    }

    if (this.#known.size > MAX_KNOWN_FOLDERS) this.#known.clear()
    if (flushed) for (const path of fresh) this.#known.add(path)
  }

  /** The folders above some files that are not known to exist. */
  #unknownFolders(files: FileWrite[]): string[] {
    const unknown = new Set<string>()
    for (const file of files) {
      for (let path = parentOf(file.path); path !== '' && !this.#known.has(path); path = parentOf(path))
        unknown.add(path)
    }
    return [...unknown]
  }
}

function failBeneath(folder: string, writes: Attempt[], error: Error): void {
  for (const write of writes) if (folder === '' || write.path.startsWith(`${folder}/`)) write.error ??= error
}

function isPending(write: Attempt): boolean {
  return !write.applied && write.error === undefined
}

function noteRename(write: Attempt, outcome: Outcome<'rename'> | undefined): void {
  if (typeof outcome === 'number') write.previousSize = outcome
  write.applied = typeof outcome === 'number' || succeeded(write, outcome)
}

function succeeded(write: Attempt, outcome: unknown): boolean {
  if (outcome instanceof Error) write.error = outcome
  return outcome === true
}
