import { hasCode, slices } from '@stowage/datastore-core/internal'
import { runAll, runOne } from '@stowage/disk/internal'
import type { Attempt } from './atomic-write.js'
import { type Folder, inFolder, parentOf } from './folder.js'
import { walk } from './walk.js'

/** Go and both layouts pass over a folder of this name. */
const MARKS = '.stowage-lost'
const MARKS_AT_ONCE = 256
const MAX_NAMED = 3

/**
 * The files whose flush has failed. Linux tells of that once, and then counts their data as written, so flushing them
 * again proves nothing. Each stays lost until it is written again or deleted.
 *
 * Later openings learn of a lost file from an empty one with the same path under MARKS. Such a mark needs no
 * data block, so it can be made on a disk that has just failed to write one.
 */
export class LostWrites {
  readonly #folder: Folder
  /** Lost files whose mark could not be made yet. */
  readonly #unmarked = new Set<string>()
  #hasMarks = false
  #cause: NodeJS.ErrnoException | undefined

  constructor(folder: Folder) {
    this.#folder = folder
  }

  get mayExist(): boolean {
    return this.#hasMarks || this.#unmarked.size > 0
  }

  async load(): Promise<void> {
    this.#hasMarks = (await runOne(this.#folder.disk, { op: 'stat', path: this.#folder.at(MARKS) })) !== null
  }

  async add(paths: string[], cause: Error): Promise<void> {
    this.#cause = cause
    for (const path of paths) this.#unmarked.add(path)
    await this.#mark(paths)
  }

  /** Takes note of a group that has been committed. A put is lost if it was renamed into place, but its folder failed to be flushed. */
  async record(writes: Attempt[]): Promise<void> {
    const applied = writes.filter(({ applied }) => applied)
    if (this.mayExist) await this.#forget(applied.filter((write) => !isLost(write)).map(({ path }) => path))
    const lost = applied.filter(isLost)
    if (lost[0]?.error)
      await this.add(
        lost.map(({ path }) => path),
        lost[0].error,
      )
  }

  /** Tries again to make the missing marks. */
  save(): Promise<void> {
    return this.#mark([...this.#unmarked])
  }

  /** Rejects while any file is lost. Must not overlap with writes. */
  async assertNone(): Promise<void> {
    if (!this.mayExist) return
    await this.save()
    const { disk } = this.#folder
    const named: string[] = []
    let count = 0
    for await (const paths of this.#paths()) {
      // Another program may have deleted some.
      const stats = await runAll(
        disk,
        paths.map((path) => ({ op: 'stat', path: this.#folder.at(path) }) as const),
      )
      await this.#forget(paths.filter((_, at) => stats[at] === null))
      for (const [at, path] of paths.entries())
        if (stats[at] !== null && count++ < MAX_NAMED) named.push(JSON.stringify(path))
    }
    if (count > 0) throw this.#failure(count, named)
    await runOne(disk, { op: 'removeTree', path: this.#folder.at(MARKS) })
    this.#hasMarks = false
  }

  #failure(count: number, named: string[]): Error {
    const cause = this.#cause
    const message =
      `${count} of its files may not be on the disk (${named.join(', ')}${count > MAX_NAMED ? ', …' : ''}), because a ` +
      `flush failed${cause ? `: ${cause.message}` : ' in an earlier opening'}. Every sync fails until each is written again or deleted`
    return Object.assign(new Error(message, { cause }), { code: cause?.code ?? 'EIO' })
  }

  async *#paths(): AsyncGenerator<string[]> {
    yield [...this.#unmarked]
    for await (const listings of walk(this.#folder, (path) => `${path}/`.startsWith(`${MARKS}/`))) {
      for (const { path, files } of listings)
        if (path !== '') yield files.map((name) => inFolder(path, name).slice(MARKS.length + 1))
    }
  }

  async #mark(paths: string[]): Promise<void> {
    const folder = this.#folder
    for (const slice of slices(paths, MARKS_AT_ONCE)) {
      this.#hasMarks = true
      const parents = new Set<string>()
      for (const path of slice)
        for (let at = parentOf(markOf(path)); at !== ''; at = parentOf(at)) parents.add(at)
      for (const path of [...parents].sort())
        await folder.disk.run([{ op: 'mkdir', path: folder.at(path), mode: folder.mode }])
      const outcomes = await folder.disk.run(
        slice.map((path) => ({
          op: 'write',
          path: folder.at(markOf(path)),
          bytes: new Uint8Array(),
          mode: 0o666,
          flush: false,
        })),
      )
      for (const [at, path] of slice.entries())
        if (outcomes[at] === true || hasCode(outcomes[at], 'EEXIST')) this.#unmarked.delete(path)
      // Should this fail too, the marks still last until the machine restarts.
      await folder.flush('flushFolder', [...parents])
    }
  }

  /** A mark that cannot be removed stays in force. */
  async #forget(paths: string[]): Promise<void> {
    for (const path of paths) this.#unmarked.delete(path)
    await this.#folder.disk.run(paths.map((path) => ({ op: 'unlink', path: this.#folder.at(markOf(path)) })))
  }
}

const markOf = (path: string): string => `${MARKS}/${path}`
const isLost = ({ bytes, error }: Attempt): boolean => bytes !== null && error !== undefined
