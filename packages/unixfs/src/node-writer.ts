import { syncSha256 } from '@stowage/dag/internal'
import { withAdvice } from '@stowage/datastore-core/internal'
import { LimitExceededError } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { identity } from 'multiformats/hashes/identity'
import { sha256 } from 'multiformats/hashes/sha2'
import type { BlockWriter } from './block-writer.js'
import { encodeNode } from './encode-node.js'
import type { Format } from './format.js'
import { MAX_BLOCK_BYTES } from './limits.js'
import { DAG_PB, type Link, type Node, sum } from './node-format.js'

/** Up to this size, setting up a hash costs more than hashing. */
const MAX_QUICK_HASH_BYTES = 8 * 1024

/** A link that has no name yet. */
export type Target = Omit<Link, 'name'>

/** Gives blocks their CIDs, and passes them on. */
export class NodeWriter {
  readonly sink: BlockWriter
  readonly format: Format

  constructor(sink: BlockWriter, format: Format) {
    this.sink = sink
    this.format = format
  }

  node(node: Node): Promise<Target> {
    return this.block(DAG_PB, encodeNode(node, this.format.isDataFirst), node.links)
  }

  async block(code: number, bytes: Uint8Array, links: Link[] = []): Promise<Target> {
    if (bytes.length > MAX_BLOCK_BYTES) {
      throw withAdvice(
        new LimitExceededError(
          `A node with ${links.length} links would take ${bytes.length} bytes, and a block may have ${MAX_BLOCK_BYTES}.`,
        ),
        {
          kind: 'shrinkNodes',
          text: 'Use the balanced layout, and the default maxLinks and shardThreshold.',
        },
      )
    }
    const { hasher, cidVersion, inlineLimit = -1 } = this.format
    const dagSize = bytes.length + sum(links.map(({ dagSize }) => dagSize))
    if (bytes.length <= inlineLimit) return { cid: CID.createV1(code, identity.digest(bytes)), dagSize }
    const isQuick = hasher === sha256 && bytes.length <= MAX_QUICK_HASH_BYTES
    const digest = isQuick ? new Uint8Array(syncSha256(bytes)) : (await hasher.digest(bytes)).digest
    const multihash = create(hasher.code, digest)
    const cid = CID.create(code === DAG_PB ? cidVersion : 1, code, multihash)
    await this.sink.put(cid, bytes)
    return { cid, dagSize }
  }
}
