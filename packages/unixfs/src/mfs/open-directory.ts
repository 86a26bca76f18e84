import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'
import { type Entries, emptySizeOf, entriesOf, plainEntries, shardOf, sizeOf } from '../directory/entries.js'
import { Shard } from '../directory/shard.js'
import type { Metadata } from '../metadata.js'
import type { Link, Node } from '../node-format.js'
import type { NodeWriter, Target } from '../node-writer.js'
import type { LoadNode } from '../read/nodes.js'
import { idOf } from './staged-blocks.js'

/** How far past a limit a sharded directory is measured, so that the next removals need not measure it again. */
const MARGIN = 1.25

/** The size and the number of a directory's entries. Unless it is exact, the directory has at least as much. */
interface Extent {
  size: number
  count: number
  isExact: boolean
}

/** Of sharded directories that were written lately. An extent depends on the CID alone, whatever the repo. */
const knownExtents = new LRUCache<string, Extent>({ max: 4096 })

/** A directory that is being edited. It becomes sharded, and plain again, at the same edits as in Kubo. */
export class OpenDirectory {
  /** The directories within it that are open too. Their links here are brought up to date by `save`. */
  readonly children = new Map<string, OpenDirectory>()
  readonly #writer: NodeWriter
  readonly #metadata: Metadata
  #entries = plainEntries()
  #extent: Extent = { size: 0, count: 0, isExact: true }
  /** Absent while it has changes. */
  #saved: Target | undefined

  /** An empty one. */
  constructor(writer: NodeWriter, metadata: Metadata = {}) {
    this.#writer = writer
    this.#metadata = metadata
  }

  static of(target: Target, node: Node, writer: NodeWriter, load: LoadNode): OpenDirectory {
    const directory = new OpenDirectory(writer, { mode: node.mode, mtime: node.mtime })
    directory.#saved = target
    directory.#entries = entriesOf(target.cid, node, load)
    if (node.kind === 'HAMT_SHARD')
      directory.#extent = {
        size: 0,
        count: 0,
        isExact: false,
        ...knownExtents.get(directory.#keyOf(target.cid)),
      }
    else for (const link of node.links ?? []) directory.#count(link, 1)
    return directory
  }

  find(name: string): Promise<Link | undefined> {
    return this.#entries.find(name)
  }

  async set(link: Link): Promise<void> {
    const entries = this.#entries
    const old = await entries.find(link.name)
    await entries.set(link)
    this.#saved = undefined
    const before = this.#extent.size
    if (old !== undefined) this.#count(old, -1)
    this.#count(link, 1)
    if (!(entries instanceof Shard)) {
      if (this.#exceeds()) this.#entries = await shardOf(await linksOf(entries), this.#writer.format)
    } else if (old !== undefined && (this.#extent.size < before || !entries.isFull)) {
      // A small directory may have been sharded under other limits. One that looks large is spared the check.
      await this.#unshardIfSmall()
    }
  }

  async delete(link: Link): Promise<void> {
    const entries = this.#entries
    await entries.delete(link.name)
    this.children.delete(link.name)
    this.#saved = undefined
    this.#count(link, -1)
    if (!(entries instanceof Shard)) return
    // Kubo takes off the removed link's label too, though it counts the others without theirs.
    const { format } = this.#writer
    const labelled = { ...link, name: link.name + '0'.repeat(entries.labelLength) }
    await this.#unshardIfSmall(sizeOf(labelled, format) - sizeOf(link, format))
  }

  /** Writes what has changed in it and beneath it. It can be edited further. */
  async save(): Promise<Target> {
    for (const [name, child] of this.children) {
      const target = await child.save()
      if (!target.cid.equals((await this.find(name))?.cid)) await this.set({ ...target, name })
    }
    this.#saved ??= await this.#write(this.#entries)
    return this.#saved
  }

  async #write(entries: Entries): Promise<Target> {
    if (!(entries instanceof Shard))
      return await this.#writer.node({ kind: 'DIRECTORY', links: await linksOf(entries), ...this.#metadata })
    const target = await entries.write(this.#writer, this.#metadata)
    knownExtents.set(this.#keyOf(target.cid), { ...this.#extent })
    return target
  }

  async #unshardIfSmall(allowance = 0): Promise<void> {
    if (!this.#exceeds(allowance) && !this.#extent.isExact) await this.#measure()
    if (this.#extent.isExact && !this.#exceeds(allowance))
      this.#entries = plainEntries(await linksOf(this.#entries))
  }

  async #measure(): Promise<void> {
    const { shardThreshold, maxDirectoryLinks } = this.#writer.format
    this.#extent = { size: 0, count: 0, isExact: false }
    for await (const link of this.#entries.entries()) {
      this.#count(link, 1)
      if (this.#extent.size > shardThreshold * MARGIN || this.#extent.count > maxDirectoryLinks * MARGIN)
        return
    }
    this.#extent.isExact = true
  }

  #exceeds(allowance = 0): boolean {
    const { format } = this.#writer
    const { size, count } = this.#extent
    const total = size + emptySizeOf(this.#metadata, format)
    return count > format.maxDirectoryLinks || (count > 0 && total > format.shardThreshold + allowance)
  }

  #count(link: Link, sign: 1 | -1): void {
    this.#extent.size += sign * sizeOf(link, this.#writer.format)
    this.#extent.count += sign
  }

  #keyOf(cid: CID): string {
    return this.#writer.format.shardsBy + idOf(cid)
  }
}

async function linksOf(entries: Entries): Promise<Link[]> {
  const found = entries.entries()
  if (Array.isArray(found)) return found
  const links: Link[] = []
  for await (const link of found) links.push(link)
  return links
}
