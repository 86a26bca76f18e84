import { posix } from 'node:path'
import { quote, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { type Added, type Mfs, PathConflictError } from '@stowage/unixfs'
import { EXIT, Failure } from '../../failures.js'

/** Where `add --to-files` puts its roots: into the directory `path` if that ends with a slash, or else at `path`. */
export class Destination {
  readonly #tree: Mfs
  readonly #path: string
  readonly #options: AbortOptions

  constructor(tree: Mfs, path: string, options: AbortOptions) {
    this.#tree = tree
    this.#path = path || '/'
    this.#options = options
  }

  /** Refuses before anything is stored or pinned. `names` has each root's name, which is `undefined` for unnamed input. */
  async check(names: Array<string | undefined>): Promise<void> {
    const [path, shown] = [this.#path, quote(this.#path, 300)]
    if (!path.startsWith('/'))
      throw new Failure(`--to-files takes a path that begins with a slash, unlike ${shown}.`)
    const isDirectory = path.endsWith('/')
    if (!isDirectory && names.length > 1)
      throw new Failure(
        `Only one entry can become ${shown}. To put several into a directory, end its path with a slash.`,
      )
    if (isDirectory && names.includes(undefined))
      throw new Failure('Standard input has no name. Pass --stdin-name, or end --to-files with a name.')
    const parent = isDirectory ? path : posix.dirname(path)
    const found = await unlessMissing(this.#tree.stat(parent, this.#options))
    if (found === undefined)
      throw new Failure(
        `There is no directory ${quote(parent, 300)} in the tree. Make it first, with stowage files mkdir -p.`,
        EXIT.notFound,
      )
    if (found.type !== 'directory')
      throw new Failure(`${quote(parent, 300)} is not a directory.`, EXIT.failed)
    for (const name of names) {
      const target = this.#pathOf(name ?? '')
      const taken = await unlessMissing(this.#tree.stat(target, this.#options))
      if (taken === undefined) continue
      const otherwise =
        taken.type === 'directory' && !isDirectory
          ? 'end the path with a slash to add into it'
          : 'choose another path'
      throw new PathConflictError(`${quote(target, 300)} already exists. Remove it first, or ${otherwise}.`)
    }
  }

  async link(roots: Added[]): Promise<void> {
    for (const { cid, path } of roots) await this.#tree.cp(cid, this.#pathOf(path), this.#options)
  }

  #pathOf(name: string): string {
    return this.#path.endsWith('/') ? this.#path + name : this.#path
  }
}
