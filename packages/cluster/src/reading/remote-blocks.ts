import { BlockFormats, type BlockSource, DamagedBlockError } from '@stowage/dag'
import { ByteMap, isInline } from '@stowage/dag/internal'
import { NotFoundError } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import pLimit from 'p-limit'
import type { ClusterClient } from '../api/client.js'
import { linksIfAny } from './known-links.js'

const NO_PARENT = -1
const REQUESTS_AT_ONCE = 8

/**
 * The blocks of one DAG, through a peer's REST API, each checked against its CID. The first that is asked for is the
 * root. It keeps no block, and about 60 bytes for each link.
 */
export function remoteBlocks(client: ClusterClient): BlockSource {
  const formats = new BlockFormats()
  const limit = pLimit(REQUESTS_AT_ONCE)
  /** By CID: the entry of the first block that was seen to link to it. */
  const parents = new ByteMap()

  function chainTo(cid: CID): string[] {
    const chain = [String(cid)]
    for (let at = parents.getOrSet(cid.bytes, NO_PARENT); at !== NO_PARENT; at = parents.valueAt(at))
      chain.push(String(CID.decode(parents.keyAt(at))))
    return chain.reverse()
  }

  function noteLinks(cid: CID, bytes: Uint8Array): void {
    const entry = parents.entryOf(cid.bytes) as number
    for (const link of linksIfAny(formats, cid, bytes)) {
      if (parents.has(link.bytes)) continue
      parents.set(link.bytes, entry)
      // Nobody asks for an inlined block.
      if (isInline(link)) noteLinks(link, link.multihash.digest)
    }
  }

  async function get(cid: CID): Promise<Uint8Array> {
    const bytes = await limit(() => client.block(chainTo(cid)))
    if (bytes === undefined) throw new NotFoundError(`${cid} is not pinned in this cluster.`)
    if (!(await formats.check(cid, bytes)))
      throw new DamagedBlockError(
        `The peer has sent bytes with another hash for block ${cid}. Try another peer.`,
      )
    noteLinks(cid, bytes)
    return bytes
  }

  return { formats, hashOnRead: true, get, has: (cid) => get(cid).then(() => true) }
}
