import { ByteMap } from '@stowage/dag/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { idOf, listsOf } from '../pins/link-lists.js'
import type { StoredDag } from '../stores/stored-dag.js'

/** Two DAGs that differ by more than this have little to gain from a comparison. */
const MAX_READS = 2000

/**
 * Descends a new DAG and an old one side by side, as far as they differ, and gives the ids of the blocks and runs that
 * it sees in the old one. So a new version is checked at the cost of its change, with nothing loaded beforehand.
 */
export async function idsBeneath(
  dag: StoredDag,
  old: CID,
  next: CID,
  { signal, isLeaf }: AbortOptions & { isLeaf?: ((cid: CID) => boolean) | undefined },
): Promise<ByteMap> {
  const [inOld, inNext] = [new ByteMap(), new ByteMap()]
  let reads = 0
  /** The links of some blocks that `seen` did not have yet. A block that cannot be read has none. */
  const linksOf = async (cids: CID[], seen: ByteMap): Promise<CID[]> => {
    const found: CID[] = []
    reads += cids.length
    for (const [cid, links] of await dag.linksOf(cids, { signal })) {
      for (const link of links) {
        const { size } = seen
        seen.set(idOf(link))
        if (seen.size > size) found.push(link)
      }
      if (seen === inOld) for (const { id } of listsOf(cid, links)) seen.set(id)
    }
    return found
  }
  const differing = (cids: CID[], other: ByteMap): CID[] =>
    cids.filter((cid) => !dag.formats.isLeaf(cid) && !isLeaf?.(cid) && !other.has(idOf(cid)))

  inOld.set(idOf(old))
  inNext.set(idOf(next))
  for (let [olds, nexts] = [[old], [next]]; ; ) {
    nexts = differing(nexts, inOld)
    if (nexts.length === 0 || reads + nexts.length > MAX_READS) return inOld
    const changed = nexts.length
    nexts = await linksOf(nexts, inNext)
    // What the new DAG lacks may be a whole tree that was removed, so only some of that is read.
    olds = differing(olds, inNext).slice(0, 2 * changed + 8)
    if (olds.length === 0) return inOld
    olds = await linksOf(olds, inOld)
  }
}
