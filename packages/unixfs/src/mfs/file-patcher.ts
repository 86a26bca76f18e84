import type { CID } from 'multiformats/cid'
import type { BuiltFile, FileBuilder } from '../add/file-builder.js'
import { checkDepth } from '../limits.js'
import { fileSizeOf, invalid, NOTHING, type Node, sum } from '../node-format.js'
import type { NodeWriter } from '../node-writer.js'
import { type LoadNode, typeOf } from '../read/nodes.js'

const ZEROS_PER_LEAF = 256 * 1024

/** New bytes for a file. Those at its two ends stay in memory, to share leaves with the old bytes beside them. */
export interface Patch {
  first: Uint8Array
  middle: BuiltFile[]
  last: Uint8Array
}

export const sizeOfPatch = ({ first, middle, last }: Patch): number =>
  first.length + sizeOfAll(middle) + last.length
const sizeOfAll = (parts: BuiltFile[]): number => sum(parts.map(({ size }) => size))

export async function patchOf(pieces: AsyncIterable<Uint8Array>, files: FileBuilder): Promise<Patch> {
  const patch: Patch = { first: NOTHING, middle: [], last: NOTHING }
  for await (const chunk of files.chunksOf(pieces)) {
    if (patch.last.length > 0) patch.middle.push(await files.storeLeaf(patch.last))
    patch[patch.first.length === 0 ? 'first' : 'last'] = new Uint8Array(chunk)
  }
  return patch
}

/**
 * Writes into a file of any layout. It reads and replaces only the leaves at the two ends of the write, and the nodes
 * above them. A node that gets too many links is split as in a B-tree, so appends keep the file shallow.
 */
export class FilePatcher {
  readonly #load: LoadNode
  readonly #writer: NodeWriter
  readonly #files: FileBuilder

  constructor(load: LoadNode, writer: NodeWriter, files: FileBuilder) {
    this.#load = load
    this.#writer = writer
    this.#files = files
  }

  /** Without a file, it begins with an empty one. */
  async write(file: BuiltFile | undefined, offset: number, patch: Patch): Promise<BuiltFile> {
    const size = file?.size ?? 0
    const end = offset + sizeOfPatch(patch)
    let [head, tail]: Uint8Array[] = []
    if (file !== undefined && size > 0) {
      const { start, data } = await this.#leafAt(file, Math.min(offset, size - 1))
      head = data.subarray(0, offset - start)
    }
    if (file !== undefined && end < size) {
      const { start, data } = await this.#leafAt(file, end)
      tail = data.subarray(end - start)
    }
    let parts = await this.#partsOf(head ?? NOTHING, Math.max(0, offset - size), patch, tail ?? NOTHING)
    if (file !== undefined && head !== undefined)
      parts = await this.#replace(
        file,
        Math.min(offset, size) - head.length,
        end + (tail?.length ?? 0),
        parts,
      )
    while (parts.length > 1) parts = await this.#group(parts)
    return parts[0] ?? (await this.#files.storeLeaf(NOTHING))
  }

  async #partsOf(head: Uint8Array, hole: number, patch: Patch, tail: Uint8Array): Promise<BuiltFile[]> {
    const parts: BuiltFile[] = []
    let loose = [head]
    const append = async (stored: BuiltFile[]): Promise<void> => {
      for await (const chunk of this.#files.chunksOf(loose)) parts.push(await this.#files.storeLeaf(chunk))
      loose = []
      for (const part of stored) parts.push(part)
    }
    // Some of a hole is left loose, so that the file ends with a leaf at the depth of its earlier ones.
    const zeroLeaves = Math.floor(Math.max(0, hole - 1) / ZEROS_PER_LEAF)
    if (zeroLeaves > 0) await append(await this.#zeros(zeroLeaves))
    loose.push(new Uint8Array(hole - zeroLeaves * ZEROS_PER_LEAF), patch.first)
    if (patch.middle.length > 0) await append(patch.middle)
    loose.push(patch.last, tail)
    await append([])
    return parts
  }

  /** One leaf, repeated by nodes that are repeated too, so a hole of any size takes a few blocks. */
  async #zeros(leaves: number): Promise<BuiltFile[]> {
    const { maxLinks } = this.#files
    let parts: BuiltFile[] = []
    let part = await this.#files.storeLeaf(new Uint8Array(ZEROS_PER_LEAF))
    for (let left = leaves; left > 0; left = Math.floor(left / maxLinks)) {
      parts = [...Array(left % maxLinks).fill(part), ...parts]
      if (left >= maxLinks) part = await this.#join(Array(maxLinks).fill(part))
    }
    return parts
  }

  async #leafAt(file: BuiltFile, position: number): Promise<{ start: number; data: Uint8Array }> {
    for (let [part, start, depth] = [file, 0, 0]; ; depth++) {
      checkDepth(depth, () => `The file ${file.cid}`)
      const node = await this.#nodeOf(part)
      const { data = NOTHING } = node
      if (position < start + data.length) return { start, data }
      start += data.length
      for (part of childrenOf(node)) {
        if (position < start + part.size) break
        start += part.size
      }
    }
  }

  /**
   * What stands for a part once its bytes `from` up to `to` have made way. Both lie between leaves, and count from the
   * part's start. The new parts go where the leaf at `from` was.
   */
  async #replace(part: BuiltFile, from: number, to: number, added: BuiltFile[]): Promise<BuiltFile[]> {
    if (from >= part.size || to <= 0) return [part]
    if (from < 0 && to >= part.size) return []
    const node = await this.#nodeOf(part)
    const children = childrenOf(node)
    if (children.length === 0) return added
    if (node.data?.length) children.unshift(await this.#files.storeLeaf(node.data))
    const parts: BuiltFile[][] = []
    let start = 0
    for (const child of children) {
      parts.push(await this.#replace(child, from - start, to - start, added))
      start += child.size
    }
    return await this.#group(parts.flat())
  }

  async #group(parts: BuiltFile[]): Promise<BuiltFile[]> {
    const { maxLinks } = this.#files
    const nodes: BuiltFile[] = []
    for (let at = 0; at < parts.length; at += maxLinks)
      nodes.push(await this.#join(parts.slice(at, at + maxLinks)))
    return nodes
  }

  async #join(parts: BuiltFile[]): Promise<BuiltFile> {
    const links = parts.map(({ cid, dagSize }) => ({ name: '', cid, dagSize }))
    const sizes = parts.map(({ size }) => size)
    return { ...(await this.#writer.node({ kind: 'FILE', links, sizes })), size: sum(sizes) }
  }

  async #nodeOf({ cid, size }: { cid: CID; size: number }): Promise<Node> {
    const node = await this.#load(cid)
    if (node !== undefined && typeOf(node) === 'file' && fileSizeOf(node) === size) return node
    throw invalid(cid, `its file needs it to hold ${size} bytes, and it does not`)
  }
}

const childrenOf = ({ links = [], sizes = [] }: Node): BuiltFile[] =>
  links.map(({ cid, dagSize }, at) => ({ cid, dagSize, size: sizes[at] as number }))
