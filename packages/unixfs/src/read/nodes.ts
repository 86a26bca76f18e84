import { type BlockReader, linkOf } from '@stowage/dag/internal'
import { diagnosisOf, quote, textOfBytes, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, NotFoundError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { entriesOf } from '../directory/entries.js'
import { WrongTypeError } from '../errors.js'
import type { Metadata } from '../metadata.js'
import { DAG_PB, decodeNode, fileSizeOf, invalid, NOTHING, type Node, RAW, sum } from '../node-format.js'
import { type ParsedPath, showPath } from './path.js'

/** `undefined` for a block that is not UnixFS. */
export type LoadNode = (cid: CID) => Promise<Node | undefined>

export interface Stat extends Metadata {
  cid: CID
  /** `'other'` is any block that is not UnixFS. */
  type: 'file' | 'directory' | 'symlink' | 'other'
  /** The bytes of a file, of a symlink's target or of another block; 0 for a directory. */
  size: number
  /** The bytes of its block, and of all beneath as that records them. */
  dagSize: number
  /** Of a symlink. */
  target?: string
}

export interface Resolved {
  cid: CID
  /** The rest of a path that ends within the block. */
  remainder: string[]
}

const TYPES = {
  RAW: 'file',
  FILE: 'file',
  DIRECTORY: 'directory',
  HAMT_SHARD: 'directory',
  SYMLINK: 'symlink',
} as const
export const typeOf = (node: Node | undefined): Stat['type'] =>
  node === undefined ? 'other' : TYPES[node.kind]

/** Reads blocks as UnixFS, for one call. */
export class Nodes {
  readonly #blocks: BlockReader
  readonly #options: AbortOptions

  constructor(blocks: BlockReader, options: AbortOptions) {
    this.#blocks = blocks
    this.#options = options
  }

  readonly load: LoadNode = async (cid) => decodeNode(cid, await this.#read(cid))

  blockSize(cid: CID): Promise<number> {
    return this.#blocks.getSize(cid, this.#options)
  }

  /** Reads no raw block. */
  async stat(cid: CID): Promise<Stat> {
    if (cid.code !== DAG_PB) {
      const size = await this.blockSize(cid)
      return { cid, type: cid.code === RAW ? 'file' : 'other', size, dagSize: size }
    }
    const bytes = await this.#read(cid)
    const node = decodeNode(cid, bytes)
    const { mode, mtime, data, links = [] } = node ?? {}
    const type = typeOf(node)
    return {
      cid,
      type,
      size: node === undefined ? bytes.length : type === 'directory' ? 0 : fileSizeOf(node),
      dagSize: bytes.length + sum(links.map(({ dagSize }) => dagSize)),
      ...(mode !== undefined && { mode }),
      ...(mtime !== undefined && { mtime }),
      ...(type === 'symlink' && { target: textOfBytes(data ?? NOTHING) }),
    }
  }

  /** Goes through directories, and through the maps, lists and links of other codecs. It follows no symlink. */
  async resolve(path: ParsedPath, onName?: (reached: CID) => void): Promise<Resolved> {
    let cid = path.root
    let remainder: string[] = []
    let value: unknown
    for (const [at, name] of path.names.entries()) {
      if (remainder.length === 0) value = await this.#valueAt(cid, name)
      value =
        typeof value === 'object' && value !== null && !ArrayBuffer.isView(value)
          ? fieldOf(value, name)
          : undefined
      if (value === undefined)
        throw new NotFoundError(
          `There is no ${quote(name)} in ${showPath({ ...path, names: path.names.slice(0, at) })}.`,
        )
      const link = linkOf(value)
      remainder = link === null ? [...remainder, name] : []
      cid = link ?? cid
      onName?.(cid)
    }
    return { cid, remainder }
  }

  async cidAt(path: ParsedPath): Promise<CID> {
    const { cid, remainder } = await this.resolve(path)
    if (remainder.length === 0) return cid
    throw new WrongTypeError(`${showPath(path)} is a value within the block ${cid}, not a link to one.`)
  }

  async nodeAt(path: ParsedPath, wanted: 'file' | 'directory'): Promise<{ cid: CID; node: Node }> {
    const cid = await this.cidAt(path)
    const node = await this.load(cid)
    if (node !== undefined && typeOf(node) === wanted) return { cid, node }
    throw new WrongTypeError(
      `${showPath(path)} is ${node === undefined ? 'not UnixFS, and so' : `a ${typeOf(node)},`} not a ${wanted}.`,
    )
  }

  /** A block as a value. Of a directory, only the one entry. */
  async #valueAt(cid: CID, name: string): Promise<unknown> {
    if (cid.code === RAW) return undefined
    const bytes = await this.#read(cid)
    if (cid.code !== DAG_PB) return this.#decode(cid, bytes)
    const node = decodeNode(cid, bytes)
    if (node === undefined) throw invalid(cid, 'no path leads through it')
    if (typeOf(node) !== 'directory') return undefined
    return { [name]: (await entriesOf(cid, node, this.load).find(name))?.cid }
  }

  #read(cid: CID): Promise<Uint8Array<ArrayBuffer>> {
    return this.#blocks.get(cid, this.#options)
  }

  #decode(cid: CID, bytes: Uint8Array): unknown {
    try {
      return this.#blocks.formats.decode(cid, bytes)
    } catch (cause) {
      const { problem, advice } = diagnosisOf(cause)
      throw withAdvice(invalid(cid, problem.replace(/\.$/, ''), cause), ...advice)
    }
  }
}

/** A list has only its items, and a map only its own fields. */
function fieldOf(value: object, name: string): unknown {
  if (value instanceof Map) return value.get(name)
  return Object.prototype.propertyIsEnumerable.call(value, name)
    ? (value as Record<string, unknown>)[name]
    : undefined
}
