import { type Content, piecesOf } from '@stowage/dag/internal'
import { checkCall, quote, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError, LimitExceededError } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import { type BuiltFile, FILE_OPTIONS, FileBuilder, type FileOptions } from '../add/file-builder.js'
import { storageOf } from '../block-storage.js'
import { BlockWriter } from '../block-writer.js'
import { WrongTypeError } from '../errors.js'
import { FORMAT_OPTIONS, type FormatOptions, formatOf, whole } from '../format.js'
import { hasMetadata, type Metadata, type MetadataOptions, metadataOf } from '../metadata.js'
import { fileSizeOf, type Node, RAW } from '../node-format.js'
import { NodeWriter, type Target } from '../node-writer.js'
import { typeOf } from '../read/nodes.js'
import { showNames } from '../read/path.js'
import type { Draft } from './draft.js'
import type { EditQueue } from './edit-queue.js'
import { FilePatcher, type Patch, patchOf, sizeOfPatch } from './file-patcher.js'
import { hasOwnBytes, kuboSettings, withLeaf } from './kubo-layout.js'
import { type Defaults, defaultsOf, type Settings } from './settings.js'
import { namesOf } from './tree-path.js'

/** Content up to this size that is already in memory is stored with the directories, which saves it a flush. */
const MAX_STAGED_BYTES = 64 * 1024
/** A write checks its path once it has read this much, so that a mistyped one does not cost a whole upload. */
const MAX_UNCHECKED_BYTES = 4 * 1024 * 1024

/** The format is for the file. Its CID version and hash also go to the directories that `parents` makes. */
export interface MfsWriteOptions extends FormatOptions, FileOptions, MetadataOptions, AbortOptions {
  /** Makes missing directories above the file. */
  parents?: boolean | undefined
  /** Where in the file the content goes. A gap before it reads as zeros. */
  offset?: number | undefined
  /** Whether to empty the file first. The default is `true` without an `offset`, and `false` with one. */
  truncate?: boolean | undefined
  /** Whether to make the file if it is not there. The default is `true`. */
  create?: boolean | undefined
}

const WRITE_OPTIONS = {
  ...FORMAT_OPTIONS,
  ...FILE_OPTIONS,
  ...({ parents: 'boolean', offset: 'number', truncate: 'boolean', create: 'boolean' } as const),
  ...({ mode: 'number', mtime: 'any' } as const),
}

export async function write(
  repo: Repo,
  queue: EditQueue,
  path: string,
  content: Content,
  options: MfsWriteOptions,
  isKubos: boolean,
): Promise<void> {
  const abort = checkCall('write', options, WRITE_OPTIONS)
  const file = new FileWrite(path, content, { ...options }, isKubos)
  if (isSmall(content)) return await queue.run((draft) => file.applyTo(draft), abort)
  // The content is stored first, so that a slow source keeps no other edit waiting.
  const held = { ...abort, hold: repo.hold() }
  const sink = await BlockWriter.to(storageOf(repo), held)
  try {
    const settings = file.settingsBy(await defaultsOf(repo))
    const files = new FileBuilder(new NodeWriter(sink, formatOf(settings)), settings)
    const checkPath = () =>
      queue.run(async (draft) => void (await file.findIn(draft)), { ...abort, isCheck: true })
    const stored = await file.store(files, checkingIfLarge(file.pieces(), checkPath))
    await sink.drain()
    await queue.run((draft) => file.applyTo(draft, stored), held)
  } finally {
    await sink.end()
    held.hold.release()
  }
}

function isSmall(content: Content): boolean {
  if (typeof content === 'string') return content.length <= MAX_STAGED_BYTES
  return ArrayBuffer.isView(content) && content.byteLength <= MAX_STAGED_BYTES
}

async function* checkingIfLarge(
  pieces: AsyncIterable<Uint8Array>,
  check: () => Promise<void>,
): AsyncGenerator<Uint8Array> {
  let left = MAX_UNCHECKED_BYTES
  for await (const piece of pieces) {
    if (left >= 0 && piece.length > left) await check()
    left -= piece.length
    yield piece
  }
}

class FileWrite {
  readonly #names: string[]
  readonly #content: Content
  readonly #options: MfsWriteOptions
  readonly #metadata: Metadata
  readonly #offset: number
  readonly #truncates: boolean
  readonly #isKubos: boolean

  constructor(path: string, content: Content, options: MfsWriteOptions, isKubos: boolean) {
    this.#isKubos = isKubos
    this.#names = namesOf(path)
    if (this.#names.length === 0 || path.endsWith('/'))
      throw new InvalidParametersError(`The path of a file ends with its name, unlike ${quote(path)}.`)
    this.#content = content
    this.#options = options
    this.#metadata = metadataOf(options)
    this.#offset = checkSize(whole('offset', options.offset ?? 0))
    this.#truncates = options.truncate ?? options.offset === undefined
  }

  settingsBy(defaults: Defaults): Settings {
    const settings = defaults(this.#options)
    return this.#isKubos ? kuboSettings(settings, this.#options) : settings
  }

  pieces(): AsyncIterable<Uint8Array> {
    return piecesOf(this.#content, this.#options.signal)
  }

  /** Reads the content: into a whole file if it replaces one, and otherwise into a patch. */
  store(files: FileBuilder, pieces = this.pieces()): Promise<BuiltFile | Patch> {
    return this.#truncates && this.#offset === 0
      ? files.build(pieces, this.#metadata, () => {})
      : patchOf(pieces, files)
  }

  /** The entry that is written to, and its node. Rejects if the path cannot take this write. */
  async findIn(draft: Draft): Promise<{ found: Target | undefined; old: Node | undefined }> {
    const names = this.#names
    const { parents, create = true } = this.#options
    const found = await draft.find(names)
    if (found === undefined && !create)
      throw withAdvice(draft.missing(names), {
        kind: 'createFile',
        text: 'To make it, leave out { create: false }.',
      })
    if (!parents) await draft.checkParent(names)
    // A raw block that is replaced has nothing to pass on.
    const old =
      found && !(this.#truncates && found.cid.code === RAW)
        ? await fileNodeOf(draft, found, names)
        : undefined
    return { found, old }
  }

  async applyTo(draft: Draft, stored?: BuiltFile | Patch): Promise<void> {
    const { cidVersion, hash, profile } = this.#options
    const settings = this.settingsBy(draft.defaults)
    const writer = draft.writerOf(formatOf(settings))
    const files = new FileBuilder(writer, settings)

    const { found, old } = await this.findIn(draft)
    const inherited = metadataOf({ mode: old?.mode, mtime: old?.mtime && new Date() })
    if (this.#options.mode !== undefined) delete inherited.mode
    const metadata = { ...inherited, ...this.#metadata }

    const content = stored ?? (await this.store(files))
    let file: Target
    if ('cid' in content) file = content
    else {
      checkSize(this.#offset + sizeOfPatch(content))
      const kept = found && old && !this.#truncates ? { ...found, size: fileSizeOf(old) } : undefined
      file = await new FilePatcher(draft.load, writer, files).write(kept, this.#offset, content)
    }
    if (hasMetadata('cid' in content ? inherited : metadata))
      file = await writer.node({ ...(await draft.load(file.cid)), kind: 'FILE', ...metadata })
    const root = this.#isKubos && file.cid.code !== RAW ? await draft.load(file.cid) : undefined
    if (root !== undefined && hasOwnBytes(root)) file = await writer.node(await withLeaf(root, files))
    await draft.set(this.#names, file, { cidVersion, hash, profile })
  }
}

async function fileNodeOf(draft: Draft, { cid }: Target, names: string[]): Promise<Node> {
  const node = await draft.load(cid)
  if (node !== undefined && typeOf(node) === 'file') return node
  throw new WrongTypeError(
    `${showNames(names)} is ${node ? `a ${typeOf(node)},` : 'not UnixFS, and so'} not a file.`,
  )
}

function checkSize(size: number): number {
  if (Number.isSafeInteger(size)) return size
  throw new LimitExceededError(
    `A file has at most ${Number.MAX_SAFE_INTEGER} bytes. Write at a lower offset.`,
  )
}
