import { LRUCache } from 'lru-cache'
import type { BlockWriter } from '../block-writer.js'
import type { Format } from '../format.js'
import type { Node } from '../node-format.js'
import { NodeWriter, type Target } from '../node-writer.js'
import { typeOf } from '../read/nodes.js'
import { idOf } from './staged-blocks.js'

/** Some tens of megabytes at most, and far less where they are versions of one directory, which share their links. */
const MAX_CACHED_LINKS = 100_000

/** Directories and shards that were lately read or written, by `idOf`, so that the next edit need not decode them. */
export type DirectoryCache = LRUCache<string, { node: Node; dagSize: number }>

export const directoryCache = (): DirectoryCache =>
  new LRUCache({ maxSize: MAX_CACHED_LINKS, sizeCalculation: ({ node }) => 1 + (node.links?.length ?? 0) })

export class CachingWriter extends NodeWriter {
  readonly #cache: DirectoryCache

  constructor(sink: BlockWriter, format: Format, cache: DirectoryCache) {
    super(sink, format)
    this.#cache = cache
  }

  override async node(node: Node): Promise<Target> {
    const target = await super.node(node)
    if (typeOf(node) === 'directory') this.#cache.set(idOf(target.cid), { node, dagSize: target.dagSize })
    return target
  }
}
