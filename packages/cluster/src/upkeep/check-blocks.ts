import type { BlockFormats } from '@stowage/dag'
import { isInline, parseCid, rootAt, type Visits, walk } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'

export interface BlockCheck {
  /** The blocks that are yet to be checked. It is kept up to date, so a check that was stopped can go on from it. */
  due: Set<string>
  /** Whether links are left alone. */
  direct: boolean
  /** The blocks that are due or have been checked, also for other pins. Links to them are not followed. */
  visits: Visits
  formats: BlockFormats
  read(cid: CID): Promise<Uint8Array | undefined>
  signal: AbortSignal
}

/**
 * Hashes blocks and all that they link to, and resolves to `false` at the first that is missing or damaged. It rejects if
 * it cannot tell. A hash function or codec that is unknown does not keep it from checking the other blocks first.
 */
export async function checkBlocks({
  due,
  direct,
  visits,
  formats,
  read,
  signal,
}: BlockCheck): Promise<boolean> {
  const [depth, damage] = [direct ? 0 : Infinity, new Error('A block is missing or damaged.')]
  let failure: { cid: CID; cause: unknown } | undefined
  let hasDamage = false

  async function find(cid: CID): Promise<Uint8Array> {
    const bytes = hasDamage ? undefined : await read(cid)
    if (bytes !== undefined && (await formats.check(cid, bytes).catch((cause) => passOver(cid, cause))))
      return bytes
    hasDamage = true
    throw damage
  }
  function passOver(cid: CID, cause: unknown): true {
    failure ??= { cid, cause }
    return true
  }
  /** The first block that could not be checked stays due, so that a check that goes on later fails too. */
  function done(cid: CID): void {
    if (!failure?.cid.equals(cid)) due.delete(String(cid))
  }

  const roots = [...due].map((cid) => rootAt(parseCid(cid), depth))
  for (const { cid } of roots) visits.isNew(cid, depth)
  const steps = walk({ formats, hashOnRead: true, find }, [roots], {
    signal,
    readsAtOnce: 1,
    // Links are filtered as they are found, and not as they are visited, so that `due` has each block once.
    visits: { isNew: () => true },
    linksOf: (cid, bytes) => formats.linksOf(cid, bytes).filter((link) => visits.isNew(link, depth)),
    onLinks(cid, links) {
      done(cid)
      // The walk does not tell of an inline leaf, which would stay due.
      for (const link of links) if (!isInline(link) || !formats.isLeaf(link)) due.add(String(link))
    },
    async checkLeaves(leaves) {
      for (const { cid } of leaves) await find(cid).then(() => done(cid))
    },
  })
  try {
    for await (const page of steps) for (const { cid, fault } of page) if (fault) passOver(cid, fault.cause)
  } catch (error) {
    if (hasDamage) return false
    throw error
  }
  if (failure !== undefined) throw failure.cause
  return true
}
