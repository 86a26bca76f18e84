import { quote, withAdvice } from '@stowage/datastore-core/internal'
import { plainEntries, writeDirectory } from '../directory/entries.js'
import { PathConflictError } from '../errors.js'
import type { Metadata } from '../metadata.js'
import { within } from '../names.js'
import type { Link } from '../node-format.js'
import type { NodeWriter, Target } from '../node-writer.js'

export interface Added extends Target {
  /** `''` for the wrapping directory, and for content without a path. */
  path: string
  type: 'file' | 'directory' | 'symlink'
  /** The bytes of a file or of a symlink's target; 0 for a directory. */
  size: number
}

export class Folder {
  readonly children = new Map<string, Folder | Added>()
  metadata: Metadata

  constructor(metadata: Metadata) {
    this.metadata = metadata
  }
}

/** The directories of one add that are not written yet. */
export class Tree {
  readonly root: Folder
  readonly #writer: NodeWriter
  readonly #metadata: Metadata
  readonly #overwrites: boolean

  /** `metadata` is for the directories that no entry describes. */
  constructor(writer: NodeWriter, metadata: Metadata, overwrites: boolean) {
    this.root = new Folder(metadata)
    this.#writer = writer
    this.#metadata = metadata
    this.#overwrites = overwrites
  }

  /** The directory at a path, made if need be. */
  folderAt(names: string[]): Folder {
    let folder = this.root
    for (const [at, name] of names.entries()) {
      let child = folder.children.get(name)
      if (!(child instanceof Folder)) {
        this.claim(folder, names.slice(0, at + 1))
        child = new Folder(this.#metadata)
        folder.children.set(name, child)
      }
      folder = child
    }
    return folder
  }

  /** Throws if the last name of a path is taken in its directory, and may not be replaced. */
  claim(folder: Folder, names: string[]): void {
    if (this.#overwrites || !folder.children.has(names.at(-1) as string)) return
    throw withAdvice(
      new PathConflictError(`Two entries need the path ${quote(names.join('/'), 300)}. Rename one.`),
      { kind: 'overwriteEntry', text: ', or pass { overwrite: true }.' },
    )
  }

  /** Writes a directory, and yields it last, after those within it. */
  async *write(folder: Folder, path: string): AsyncGenerator<Added, Added> {
    const links: Link[] = []
    for (const [name, child] of folder.children) {
      const { cid, dagSize } = child instanceof Folder ? yield* this.write(child, within(path, name)) : child
      links.push({ name, cid, dagSize })
    }
    const target = await writeDirectory(plainEntries(links), folder.metadata, this.#writer)
    const added: Added = { path, type: 'directory', size: 0, ...target }
    yield added
    return added
  }
}
