import { dirname, join } from 'node:path'
import { throwIfAborted, unlessMissing } from '@stowage/datastore-core/internal'
import { flushFolder, localDisk, runOne, runOrThrow } from '@stowage/disk/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { readPart } from '../files/paths.js'
import { copyFiles, digestOfBytes } from '../moving/copy-files.js'
import { changesBetween, contentOf, type FileList, type ListedFile, topOf } from './file-list.js'

/** How much `preload` keeps in memory: of one file, and of all. */
const [MAX_FILE_BYTES, MAX_LOADED_BYTES] = [2 ** 20, 32 * 2 ** 20]

/** By path: each file with what `contentOf` gives. */
export type Contents = Map<string, ListedFile & { content: string }>

/** Keeps in a folder copies of those entries at the top of the source that differ from the last backup's. */
export class NextFiles {
  /** Of all files of the source, also those that have not changed. */
  readonly contents: Contents = new Map()
  /** The paths that the last `update` has read from the source. Their copies count only if they are still as listed. */
  readonly readLate: Set<string> = new Set()
  readonly #from: string
  readonly #to: string
  readonly #last: Contents
  readonly #options: AbortOptions
  #copied: FileList = new Map()
  #loaded = new Map<string, { stamp: string; bytes: Uint8Array }>()

  constructor(from: string, to: string, last: Contents, options: AbortOptions) {
    this.#from = from
    this.#to = to
    this.#last = last
    this.#options = options
  }

  /** Reads the small files that have changed into memory, so that `update` does not need the source to stand still. */
  async preload(list: FileList): Promise<void> {
    const earlier = this.#loaded
    this.#loaded = new Map()
    let room = MAX_LOADED_BYTES
    for (const [path, { kind, size, stamp }] of list) {
      if (kind !== 'file' || size > Math.min(MAX_FILE_BYTES, room)) continue
      if (this.contents.get(path)?.stamp === stamp) continue
      throwIfAborted(this.#options.signal)
      const known = earlier.get(path)
      const bytes = known?.stamp === stamp ? known.bytes : await readSmall(join(this.#from, path), size)
      if (bytes?.length !== size) continue
      this.#loaded.set(path, { stamp, bytes })
      room -= size
    }
  }

  /** Takes the list of the last `preload`. It reads and copies only what has changed since the last call, even if that one failed. */
  async update(list: FileList): Promise<void> {
    this.readLate.clear()
    for (const path of changesBetween(this.contents, list)) {
      const file = list.get(path)
      this.contents.delete(path)
      if (file === undefined) continue
      const bytes = this.#loaded.get(path)?.bytes
      if (bytes === undefined && file.kind !== 'folder') this.readLate.add(path)
      const content = bytes
        ? digestOfBytes(bytes)
        : await contentOf(join(this.#from, path), file, this.#options)
      this.contents.set(path, { ...file, content })
    }

    const differs = (path: string): boolean => {
      const [now, last] = [this.contents.get(path), this.#last.get(path)]
      return now?.content !== last?.content || now?.mode !== last?.mode
    }
    // The backup's own config may name other stores, so it is always made anew.
    const tops = new Set(['config', ...[...list.keys(), ...this.#last.keys()].filter(differs).map(topOf)])
    const wanted: FileList = new Map([...list].filter(([path]) => tops.has(topOf(path))))
    await this.#copy(wanted)
  }

  async #copy(wanted: FileList): Promise<void> {
    const changed = changesBetween(this.#copied, wanted)
    for (const path of changed) {
      if (this.#copied.get(path)?.kind === 'folder' && wanted.get(path)?.kind === 'folder') continue
      if (!this.#copied.delete(path)) continue
      await runOne(localDisk, { op: 'removeTree', path: join(this.#to, path) })
      await runOne(localDisk, { op: 'flushFolder', path: dirname(join(this.#to, path)) })
    }
    const due = [...wanted].filter(([path, { stamp }]) => this.#copied.get(path)?.stamp !== stamp)
    // Until they are whole, they count as outdated.
    for (const [path, file] of due) this.#copied.set(path, { ...file, stamp: '' })
    for (const [path, file] of due) await this.#copyEntry(path, file)
    for (const folder of new Set(due.map(([path]) => dirname(path))))
      await flushFolder(join(this.#to, folder))
    this.#copied = new Map(wanted)
  }

  /** A folder is made empty. What it holds comes from the list, since the source may have changed by now. */
  async #copyEntry(name: string, { kind, mode, isFollowed }: ListedFile): Promise<void> {
    throwIfAborted(this.#options.signal)
    const [path, bytes] = [join(this.#to, name), this.#loaded.get(name)?.bytes]
    if (kind !== 'folder' && bytes === undefined) {
      this.readLate.add(name)
      return await copyFiles([name], {
        ...this.#options,
        from: this.#from,
        to: this.#to,
        skips: () => false,
        follows: () => isFollowed,
        modeOf: () => mode,
        // The list has none of those.
        leaveOut: () => {},
      })
    }
    if (bytes === undefined) await runOrThrow({ op: 'mkdir', path, mode: 0o700 })
    else await runOrThrow({ op: 'write', path, bytes, mode: 0o600, flush: true })
    await runOrThrow({ op: 'chmod', path, mode })
    // For a file this flushes only the mode.
    await flushFolder(path)
  }
}

/** An empty file is never opened: it may be a LevelDB's LOCK, and closing that would free this process's lock. */
async function readSmall(path: string, size: number): Promise<Uint8Array | undefined> {
  return size === 0 ? new Uint8Array() : await unlessMissing(readPart(path, 0, size))
}
