import type { CID } from 'multiformats/cid'
import { encodeNode, linkLength } from '../encode-node.js'
import type { Format } from '../format.js'
import type { Metadata } from '../metadata.js'
import { binaryName, sortedByName } from '../names.js'
import { invalid, type Link, type Node } from '../node-format.js'
import type { NodeWriter, Target } from '../node-writer.js'
import type { LoadNode } from '../read/nodes.js'
import { Shard } from './shard.js'

/** The entries of a directory, plain or sharded. */
export type Entries = Pick<Shard, 'find' | 'set' | 'delete'> & {
  /** With `after`, only those that come later than an entry of that name would. */
  entries(after?: string): AsyncIterable<Link> | Iterable<Link>
}

export function entriesOf(cid: CID, node: Node, load: LoadNode): Entries {
  if (node.kind === 'HAMT_SHARD') return Shard.of(cid, node, load)
  const { links = [] } = node
  if (new Set(links.map(({ name }) => name)).size < links.length)
    throw invalid(cid, 'two of its entries have one name')
  return plainEntries(links)
}

export function plainEntries(given: Link[] = []): Entries {
  const links = new Map(given.map((link) => [link.name, link]))
  return {
    find: async (name) => links.get(name),
    set: async (entry) => void links.set(entry.name, entry),
    delete: async (name) => void links.delete(name),
    entries(after) {
      const sorted = sortedByName(links.values())
      const key = after === undefined ? undefined : binaryName(after)
      return key === undefined ? sorted : sorted.filter(({ name }) => binaryName(name) > key)
    },
  }
}

const noShardIsStored: LoadNode = async () => undefined

/** Writes a directory, sharded if and only if it is over a limit. So its CID depends on its entries alone. */
export async function writeDirectory(
  entries: Entries,
  metadata: Metadata,
  writer: NodeWriter,
): Promise<Target> {
  const { format } = writer
  const links: Link[] = []
  let size = emptySizeOf(metadata, format)
  const isTooLarge = (): boolean => links.length > format.maxDirectoryLinks || size > format.shardThreshold
  for await (const link of entries.entries()) {
    size += sizeOf(link, format)
    links.push(link)
    if (isTooLarge() && entries instanceof Shard) return await entries.write(writer, metadata)
  }
  if (!isTooLarge() || links.length === 0)
    return await writer.node({ kind: 'DIRECTORY', links: sortedByName(links), ...metadata })
  return await (await shardOf(links, format)).write(writer, metadata)
}

export async function shardOf(links: Link[], { shardFanout }: Format): Promise<Shard> {
  const shard = new Shard(noShardIsStored, shardFanout)
  for (const link of links) await shard.set(link)
  return shard
}

export const emptySizeOf = (metadata: Metadata, { shardsBy }: Format): number =>
  shardsBy === 'block' ? encodeNode({ kind: 'DIRECTORY', ...metadata }).length : 0

/** What an entry counts towards the size at which its directory is sharded. */
export function sizeOf(link: Link, { shardsBy }: Format): number {
  return shardsBy === 'links' ? binaryName(link.name).length + link.cid.bytes.length : linkLength(link)
}
