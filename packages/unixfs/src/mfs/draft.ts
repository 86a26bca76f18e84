import { type Advice, withAdvice } from '@stowage/datastore-core/internal'
import { NotFoundError } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import { BlockWriter } from '../block-writer.js'
import { formatLike } from '../directory/directory.js'
import { WrongTypeError } from '../errors.js'
import { type Format, type FormatOptions, formatOf } from '../format.js'
import type { Metadata } from '../metadata.js'
import { DAG_PB, decodeNode, type Link, type Node, sum } from '../node-format.js'
import type { NodeWriter, Target } from '../node-writer.js'
import { type LoadNode, typeOf } from '../read/nodes.js'
import { showNames } from '../read/path.js'
import { CachingWriter, type DirectoryCache, directoryCache } from './directory-cache.js'
import { OpenDirectory } from './open-directory.js'
import { type RootRecord, type RootStore, setRootAdvice } from './root-store.js'
import type { Defaults } from './settings.js'
import { idOf, StagedBlocks } from './staged-blocks.js'

/** What a draft begins with. */
export interface Basis {
  store: RootStore
  base: RootRecord
  defaults: Defaults
  directories?: DirectoryCache
}

/** The next version of a tree, in memory. It reads only the directories on the paths that it is asked about. */
export class Draft {
  /** Counts the changes that were begun, so that one can tell whether a failed edit has left any behind. */
  changes = 0
  readonly blocks: StagedBlocks
  readonly defaults: Defaults
  readonly #sink: BlockWriter
  readonly #store: RootStore
  readonly #format: Format
  readonly #directories: DirectoryCache
  #base: Pick<RootRecord, 'cid' | 'damage'>
  #root: OpenDirectory | undefined

  private constructor(
    blocks: StagedBlocks,
    sink: BlockWriter,
    { store, base, defaults, directories = directoryCache() }: Basis,
  ) {
    this.blocks = blocks
    this.defaults = defaults
    this.#sink = sink
    this.#store = store
    this.#base = base
    this.#directories = directories
    this.#format = formatOf(defaults({}))
  }

  static async on(repo: Repo, basis: Basis): Promise<Draft> {
    const blocks = new StagedBlocks(repo, { store: basis.store, root: basis.base.cid, isChecked: true })
    return new Draft(blocks, await BlockWriter.to(blocks, {}), basis)
  }

  readonly load: LoadNode = async (cid) => (await this.#read(cid)).node

  writerOf(format: Format): NodeWriter {
    return new CachingWriter(this.#sink, format, this.#directories)
  }

  /** The entry at a path other than the root. For a directory with changes, its link may be out of date. */
  async find(names: string[]): Promise<Link | undefined> {
    return await (await this.#directoryAt(names.slice(0, -1)))?.find(names.at(-1) as string)
  }

  /** What a path leads to, with all changes so far. */
  async targetAt(names: string[]): Promise<Target> {
    if (names.length === 0) return await this.save()
    const parent = await this.#directoryAt(names.slice(0, -1))
    const name = names.at(-1) as string
    const target = await (parent?.children.get(name)?.save() ?? parent?.find(name))
    if (target === undefined) throw this.missing(names)
    return target
  }

  async isDirectory({ cid }: Target): Promise<boolean> {
    return cid.code === DAG_PB && typeOf(await this.load(cid)) === 'directory'
  }

  /** Puts an entry at a path, in place of any other. With `parents`, missing directories are made in that format. */
  async set(names: string[], { cid, dagSize }: Target, parents?: FormatOptions): Promise<void> {
    const above = names.slice(0, -1)
    const parent = await this.#directoryAt(above, parents)
    if (parent === undefined) throw this.missing(above)
    const name = names.at(-1) as string
    this.changes++
    parent.children.delete(name)
    await parent.set({ name, cid, dagSize })
  }

  async delete(names: string[]): Promise<void> {
    const parent = await this.#directoryAt(names.slice(0, -1))
    const link = await parent?.find(names.at(-1) as string)
    if (parent === undefined || link === undefined) throw this.missing(names)
    this.changes++
    await parent.delete(link)
  }

  /** Without a CID, the tree becomes empty. The present root is not read. */
  setRoot(cid: CID | undefined): void {
    this.changes++
    this.#base = { cid }
    this.#root = undefined
  }

  emptyDirectory(options: FormatOptions, metadata: Metadata = {}): Promise<Target> {
    const { cidVersion, hasher } = formatOf(this.defaults(options))
    return new OpenDirectory(this.writerOf({ ...this.#format, cidVersion, hasher }), metadata).save()
  }

  /** Stages the directories that have changed, and gives the root. */
  async save(): Promise<Target> {
    return await (await this.#openRoot()).save()
  }

  /** Rejects unless the directory that is to hold an entry is there. */
  async checkParent(names: string[]): Promise<void> {
    const above = names.slice(0, -1)
    if ((await this.#directoryAt(above)) === undefined)
      throw withAdvice(this.missing(above), {
        kind: 'makeParents',
        text: 'Make it first, or pass { parents: true }.',
      })
  }

  missing(names: string[]): NotFoundError {
    return new NotFoundError(`There is no ${showNames(names)} in ${this.#store.label}.`)
  }

  end(): Promise<void> {
    return this.#sink.end()
  }

  async #directoryAt(names: string[], making?: FormatOptions): Promise<OpenDirectory | undefined> {
    let directory = await this.#openRoot()
    for (const [at, name] of names.entries()) {
      let child = directory.children.get(name)
      if (child === undefined) {
        let link = await directory.find(name)
        if (link === undefined) {
          if (making === undefined) return undefined
          link = { ...(await this.emptyDirectory(making)), name }
          this.changes++
          await directory.set(link)
        }
        child = await this.#open(link.cid, names.slice(0, at + 1))
        directory.children.set(name, child)
      }
      directory = child
    }
    return directory
  }

  async #openRoot(): Promise<OpenDirectory> {
    if (this.#root !== undefined) return this.#root
    const { cid, damage } = this.#base
    if (damage !== undefined) throw damage
    this.#root =
      cid === undefined ? new OpenDirectory(this.writerOf(this.#format)) : await this.#open(cid, [])
    return this.#root
  }

  async #read(cid: CID): Promise<{ node: Node | undefined; dagSize: number }> {
    const known = cid.code === DAG_PB ? this.#directories.get(idOf(cid)) : undefined
    if (known !== undefined) return known
    const bytes = await this.blocks.blocks.get(cid, {})
    const node = decodeNode(cid, bytes)
    const dagSize = bytes.length + sum((node?.links ?? []).map(({ dagSize }) => dagSize))
    if (node !== undefined && typeOf(node) === 'directory')
      this.#directories.set(idOf(cid), { node, dagSize })
    return { node, dagSize }
  }

  async #open(cid: CID, names: string[]): Promise<OpenDirectory> {
    const { node, dagSize } = await this.#read(cid)
    if (node === undefined || typeOf(node) !== 'directory') {
      const advice: Advice[] = names.length === 0 ? [setRootAdvice(this.#store.isTagged)] : []
      throw withAdvice(new WrongTypeError(`${showNames(names)} is not a directory.`), ...advice)
    }
    const isConfigured = names.length === 0 && this.#store.followsConfig
    const { cidVersion, hasher } = isConfigured ? this.#format : formatOf(formatLike(this.blocks, cid, {}))
    return OpenDirectory.of(
      { cid, dagSize },
      node,
      this.writerOf({ ...this.#format, cidVersion, hasher }),
      this.load,
    )
  }
}
