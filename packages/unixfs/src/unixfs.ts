import type { Content } from '@stowage/dag/internal'
import { type CopyOptions, checkedReader, exportCar } from '@stowage/dag/internal'
import { checkCall, checkOptions, type OptionTypes, quote } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError, type Source } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import { type AddEntry, type AddOptions, addAll } from './add/add.js'
import type { Added } from './add/tree.js'
import type { UnixFsBlocks } from './block-storage.js'
import { storageOf } from './block-storage.js'
import { type Directory, type DirectoryOptions, openDirectory } from './directory/directory.js'
import { type DiskOptions, entriesAt } from './disk/read-tree.js'
import { TreeWriter, type WriteOptions } from './disk/write-tree.js'
import { type Imported, type ImportOptions, importCars } from './import-car.js'
import type { Link } from './node-format.js'
import { ExpansionLimit } from './read/expansion.js'
import { type FileReader, fileReader } from './read/file-reader.js'
import { type Entry, walkFrom } from './read/listing.js'
import { Nodes, type Resolved, type Stat } from './read/nodes.js'
import { type Path, parsePath } from './read/path.js'
import { bytesAt, CAT_OPTIONS, LS_OPTIONS, listAt, type RangeOptions } from './read/ranges.js'

export interface AddPathOptions extends AddOptions, DiskOptions {}

export interface ExportOptions extends CopyOptions {
  /** Leaves out the blocks that are absent, and so all that only they lead to. The roots must be there. */
  partial?: boolean | undefined
}

type Bytes = Uint8Array<ArrayBuffer>

/** Files and directories in a repo. The calls that yield do their work as they are iterated. */
export interface UnixFs {
  /** Adds one file. */
  add(content: Content, options?: AddOptions): Promise<Added>
  /** Yields each entry and directory. The roots come last. */
  addAll(entries: Source<AddEntry>, options?: AddOptions): AsyncIterable<Added>
  /** Like `addAll`, for files and folders on disk. */
  addPath(paths: string | readonly string[], options?: AddPathOptions): AsyncIterable<Added>

  cat(path: Path, options?: RangeOptions): AsyncIterable<Bytes>
  open(path: Path, options?: AbortOptions): Promise<FileReader>
  stat(path: Path, options?: AbortOptions): Promise<Stat>
  resolve(path: Path, options?: AbortOptions): Promise<Resolved>
  /** With `stat: false`, it gives only the links, and reads no entry's block. */
  ls(path: Path, options: RangeOptions & { stat: false }): AsyncIterable<Link>
  ls(path: Path, options?: RangeOptions & { stat?: true | undefined }): AsyncIterable<Entry>
  /** Yields what is at the path, with the path `''`, and all that lies within it. */
  walk(path: Path, options?: AbortOptions): AsyncIterable<Entry & { path: string }>

  /** A directory to change, or without a path a new one. */
  directory(path?: Path, options?: DirectoryOptions): Promise<Directory>
  /** Writes a file, a symlink or a whole directory to disk, as `target`. */
  writeTo(path: Path, target: string, options?: WriteOptions): Promise<void>

  /** Stores the blocks of a CARv1 or CARv2, each checked against its CID, and pins its roots. */
  importCar(content: Content, options?: ImportOptions): Promise<Imported>
  /** Imports CARs in turn, and pins the roots of all after the last, so a DAG may span several. Gives a result for each. */
  importCars(contents: Source<Content>, options?: ImportOptions): Promise<Imported[]>
  exportCar(path: Path, options?: AbortOptions): AsyncIterable<Bytes>
  exportCar(path: Path, options: CopyOptions): AsyncIterable<Bytes>
  /** With several paths, the CAR has a root for each. */
  exportCar(paths: Path | readonly Path[], options?: ExportOptions): AsyncIterable<Bytes>
}

export function unixfs(repo: Repo): UnixFs
/** The same calls on any blocks. Nothing is pinned or held there. */
export function unixfs(blocks: UnixFsBlocks): UnixFs
export function unixfs(given: Repo | UnixFsBlocks): UnixFs {
  const storage = storageOf(given)
  const nodesFor = (call: string, options: AbortOptions = {}, others: OptionTypes = {}): Nodes =>
    new Nodes(storage.blocks, checkCall(call, options, others))
  const checkedFor = (call: string, options: CopyOptions = {}, others: OptionTypes = {}) => {
    const abort = checkCall(call, options, { ...others, onUnchecked: 'function' })
    const blocks = checkedReader(storage.blocks, options)
    return { blocks, abort, nodes: new Nodes(blocks, abort) }
  }

  async function* ls(path: Path, options?: RangeOptions & { stat?: boolean }): AsyncGenerator<Link> {
    yield* listAt(nodesFor('ls', options, LS_OPTIONS), parsePath(path), options)
  }

  return {
    async add(content, options) {
      let root: Added | undefined
      // Without content, the entry would be a directory.
      for await (const added of addAll(storage, [{ content: content ?? (null as never) }], options))
        root = added
      return root as Added
    },
    addAll: (entries, options) => addAll(storage, entries, options),
    async *addPath(paths, given = {}) {
      const { hidden, ignore, ignoreRulesPath, preserveMode, preserveMtime, ...options } = given
      const disk = { hidden, ignore, ignoreRulesPath, preserveMode, preserveMtime }
      checkOptions('the options of addPath', disk, {
        hidden: 'boolean',
        ignore: 'any',
        ignoreRulesPath: 'string',
        preserveMode: 'boolean',
        preserveMtime: 'boolean',
      })
      yield* addAll(storage, entriesAt([paths].flat(), disk), options)
    },

    async *cat(path, options) {
      yield* bytesAt(nodesFor('cat', options, CAT_OPTIONS), parsePath(path), options)
    },
    async open(path, options) {
      const nodes = nodesFor('open', options)
      return fileReader(nodes.load, await nodes.nodeAt(parsePath(path), 'file'))
    },
    async stat(path, options) {
      const nodes = nodesFor('stat', options)
      return await nodes.stat(await nodes.cidAt(parsePath(path)))
    },
    resolve: async (path, options) => await nodesFor('resolve', options).resolve(parsePath(path)),
    ls: ls as UnixFs['ls'],
    async *walk(path, options) {
      const nodes = nodesFor('walk', options)
      const root = await nodes.stat(await nodes.cidAt(parsePath(path)))
      yield* walkFrom(nodes, root)
    },

    directory: (path, options) => openDirectory(storage, path, options),
    async writeTo(path, target, options = {}) {
      const { nodes } = checkedFor('writeTo', options, {
        maxExpansion: 'number',
        overwrite: 'boolean',
        onProgress: 'function',
      })
      if (typeof target !== 'string' || target === '' || target.includes('\0'))
        throw new InvalidParametersError(`The target is a path on disk, not ${quote(target)}.`)
      const cid = await nodes.cidAt(parsePath(path))
      const limit = new ExpansionLimit(nodes, cid, options.maxExpansion)
      await limit.checkTree()
      await new TreeWriter(limit.load, options).write(cid, target)
    },

    importCar: async (content, options) => (await importCars(storage, [content], options))[0] as Imported,
    importCars: (contents, options) => importCars(storage, contents, options),
    async *exportCar(paths: Path | readonly Path[], options?: ExportOptions) {
      const { nodes, blocks, abort } = checkedFor('exportCar', options, { partial: 'boolean' })
      const roots = []
      for (const path of [paths].flat()) roots.push(await nodes.cidAt(parsePath(path)))
      if (roots.length === 0) throw new InvalidParametersError('exportCar needs at least one path.')
      yield* exportCar(blocks, roots, { ...abort, partial: options?.partial })
    },
  }
}
