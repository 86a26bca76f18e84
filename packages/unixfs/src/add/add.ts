import { type Content, piecesOf, untilAborted } from '@stowage/dag/internal'
import { bytesOfText, checkCall, checkOptions, kindOf, quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError, type Source } from '@stowage/interface-datastore'
import type { BlockStorage } from '../block-storage.js'
import { BlockWriter, type StoreOptions } from '../block-writer.js'
import { FORMAT_OPTIONS, type FormatOptions, formatOf } from '../format.js'
import { checkDepth } from '../limits.js'
import { type Metadata, type MetadataOptions, metadataOf } from '../metadata.js'
import { checkName, namesIn } from '../names.js'
import { NodeWriter } from '../node-writer.js'
import { FILE_OPTIONS, FileBuilder, type FileOptions } from './file-builder.js'
import { type Added, Folder, Tree } from './tree.js'

/** A file if it has `content`, a symlink if it has `target`, and otherwise a directory. */
export interface AddEntry extends MetadataOptions {
  path?: string | undefined
  content?: Content | undefined
  target?: string | undefined
}

/** `mode` and `mtime` apply to every entry that has none of its own. */
export interface AddOptions extends FormatOptions, FileOptions, MetadataOptions, StoreOptions {
  /** Puts all entries in one more directory, which is then the only root. */
  wrapWithDirectory?: boolean | undefined
  /** Of two entries with one path, keeps the later. */
  overwrite?: boolean | undefined
  /** Gives the CIDs and stores nothing. The repo need not be open. */
  onlyHash?: boolean | undefined
  /** `bytes` counts the content of all entries so far. */
  onProgress?: { method(progress: { path: string; bytes: number }): void }['method'] | undefined
}

/** On an entry: no later one lies within this directory, so it can be written and forgotten. */
export const COMPLETE: unique symbol = Symbol('complete')
export type Entry = AddEntry & { [COMPLETE]?: true }

const ADD_OPTIONS = {
  ...FORMAT_OPTIONS,
  ...FILE_OPTIONS,
  ...({
    mode: 'number',
    mtime: 'any',
    pin: 'any',
    hold: 'any',
    onProgress: 'function',
  } as const),
  ...({ wrapWithDirectory: 'boolean', overwrite: 'boolean', onlyHash: 'boolean' } as const),
}

/** Yields each entry once its blocks are stored, and the roots last, once they are pinned. */
export async function* addAll(
  storage: BlockStorage,
  entries: Source<Entry>,
  options: AddOptions = {},
): AsyncGenerator<Added> {
  checkCall('add', options, ADD_OPTIONS)
  if (typeof entries !== 'object' || !(Symbol.asyncIterator in Object(entries) || Symbol.iterator in entries))
    throw new InvalidParametersError(
      `addAll takes a list or a stream of { path, content }, not ${kindOf(entries)}.`,
    )
  const sink = await BlockWriter.to(options.onlyHash ? undefined : storage, options)
  try {
    const adder = new Adder(new NodeWriter(sink, formatOf(options)), options)
    const unconfirmed: Array<{ added: Added; blocks: number }> = []
    for await (const added of adder.addAll(entries)) {
      if (!adder.isRoot(added)) unconfirmed.push({ added, blocks: sink.given })
      while ((unconfirmed[0]?.blocks ?? Infinity) <= sink.stored) yield unconfirmed.shift()?.added as Added
    }
    await sink.finish(adder.roots.map(({ cid }) => cid))
    for (const { added } of unconfirmed) yield added
    yield* adder.roots
  } finally {
    await sink.end()
  }
}

class Adder {
  readonly roots: Added[] = []
  readonly #writer: NodeWriter
  readonly #options: AddOptions
  readonly #metadata: Metadata
  readonly #files: FileBuilder
  readonly #tree: Tree
  #bytes = 0

  constructor(writer: NodeWriter, options: AddOptions) {
    this.#writer = writer
    this.#options = options
    this.#metadata = metadataOf(options)
    this.#files = new FileBuilder(writer, options)
    this.#tree = new Tree(writer, this.#metadata, options.overwrite === true)
  }

  isRoot({ path }: Added): boolean {
    return this.#options.wrapWithDirectory ? path === '' : !path.includes('/')
  }

  async *addAll(entries: Source<Entry>): AsyncGenerator<Added> {
    const tree = this.#tree
    for await (const entry of untilAborted(entries, this.#options.signal)) yield* this.#add(entry)
    if (this.#options.wrapWithDirectory) return void this.roots.push(yield* tree.write(tree.root, ''))
    for (const [name, child] of tree.root.children)
      this.roots.push(child instanceof Folder ? yield* tree.write(child, name) : child)
  }

  async *#add(entry: Entry): AsyncGenerator<Added> {
    const tree = this.#tree
    const names = namesOf(entry)
    const path = names.join('/')
    const metadata = { ...this.#metadata, ...metadataOf(entry) }
    const parent = tree.folderAt(names.slice(0, -1))
    const name = names.at(-1)

    if (entry.content === undefined && entry.target === undefined) {
      if (name === undefined && !this.#options.wrapWithDirectory)
        throw new InvalidParametersError(
          'A directory needs a path. A file needs content, even if that is empty.',
        )
      const folder = tree.folderAt(names)
      folder.metadata = metadata
      if (entry[COMPLETE] && name !== undefined) parent.children.set(name, yield* tree.write(folder, path))
      return
    }

    if (name !== undefined) tree.claim(parent, names)
    const added = await this.#leaf(entry, path, metadata)
    if (name === undefined && !this.#options.wrapWithDirectory) return void this.roots.push(added)
    // Kubo names a wrapped file by its CID if it has no other name.
    if (name === undefined) added.path = String(added.cid)
    parent.children.set(name ?? added.path, added)
    yield added
  }

  async #leaf({ content, target }: Entry, path: string, metadata: Metadata): Promise<Added> {
    if (target !== undefined) {
      const data = bytesOfText(target)
      // As in Kubo, a symlink has no mode.
      const written = await this.#writer.node({ kind: 'SYMLINK', data, mtime: metadata.mtime })
      return { path, type: 'symlink', size: data.length, ...written }
    }
    const built = await this.#files.build(
      content instanceof Uint8Array ? [content] : piecesOf(content as Content, this.#options.signal),
      metadata,
      (bytes) => {
        this.#bytes += bytes
        this.#options.onProgress?.({ path, bytes: this.#bytes })
      },
    )
    return { path, type: 'file', ...built }
  }
}

function namesOf(entry: AddEntry): string[] {
  if (entry instanceof Blob)
    throw new InvalidParametersError('A File is not an entry. Pass { path: file.name, content: file }.')
  checkOptions('an entry', entry, {
    path: 'string',
    content: 'any',
    target: 'string',
    mode: 'number',
    mtime: 'any',
  })
  const { path = '', content, target } = entry
  if (target !== undefined && (content !== undefined || target === ''))
    throw new InvalidParametersError(`The symlink ${quote(path)} needs a target, and can have no content.`)
  const names = namesIn(path).map(checkName)
  checkDepth(names.length, () => `The path ${quote(path)}`)
  return names
}
