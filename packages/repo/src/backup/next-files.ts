import { dirname, join, relative } from 'node:path'
import { localDisk, runOne } from '@stowage/disk/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { copyFiles } from '../moving/copy-files.js'
import { changesBetween, contentOf, type FileList, type ListedFile, topOf } from './file-list.js'

/** By path: each file with what `contentOf` gives. */
export type Contents = Map<string, ListedFile & { content: string }>

/** Keeps in a folder copies of those entries at the top of the source that differ from the last backup's. */
export class NextFiles {
  /** Of all files of the source, also those that have not changed. */
  readonly contents: Contents = new Map()
  readonly #from: string
  readonly #to: string
  readonly #last: Contents
  readonly #options: AbortOptions
  #copied: FileList = new Map()

  constructor(from: string, to: string, last: Contents, options: AbortOptions) {
    this.#from = from
    this.#to = to
    this.#last = last
    this.#options = options
  }

  /** It reads and copies only what has changed since the last call, even if that one failed. */
  async update(list: FileList): Promise<void> {
    for (const path of changesBetween(this.contents, list)) {
      const file = list.get(path)
      this.contents.delete(path)
      if (file === undefined) continue
      this.contents.set(path, {
        ...file,
        content: await contentOf(join(this.#from, path), file, this.#options),
      })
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
    const due = new Set(changed.filter((path) => wanted.has(path)))
    // Until they are whole, they count as outdated.
    for (const path of due)
      this.#copied.set(path, {
        kind: 'file',
        mode: 0,
        isFollowed: false,
        ...this.#copied.get(path),
        stamp: '',
      })
    const fileAt = (path: string) => wanted.get(relative(this.#from, path))
    const tops = [...new Set([...due].map(topOf))]
    if (tops.length === 0) return
    await copyFiles(tops, {
      ...this.#options,
      from: this.#from,
      to: this.#to,
      skips: (path) => fileAt(path)?.kind !== 'folder' && !due.has(relative(this.#from, path)),
      follows: (path) => fileAt(path)?.isFollowed === true,
      modeOf: (path) => fileAt(path)?.mode,
      // The list has none of those.
      leaveOut: () => {},
    })
    this.#copied = new Map(wanted)
  }
}
