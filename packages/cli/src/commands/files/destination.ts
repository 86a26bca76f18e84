import { posix } from 'node:path'
import { quote } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Added, Mfs } from '@stowage/unixfs'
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

  /** Finds what it can before a long add. `names` has an entry for each root, which is `undefined` for unnamed input. */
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
    if ((await this.#tree.stat(parent, this.#options)).type !== 'directory')
      throw new Failure(`${quote(parent, 300)} is not a directory.`, EXIT.failed)
  }

  async link(roots: Added[]): Promise<void> {
    for (const { cid, path } of roots)
      await this.#tree.cp(cid, this.#path + (this.#path.endsWith('/') ? path : ''), this.#options)
  }
}
