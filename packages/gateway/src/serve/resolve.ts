import { BlockReader } from '@stowage/dag/internal'
import { hasCode } from '@stowage/datastore-core/internal'
import { Nodes } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import type { Exchange } from './exchange.js'
import { Refusal } from './refusal.js'
import type { Target } from './target.js'

/** The block that a target's path leads to. */
export interface Found extends Target {
  cid: CID
  /** The rest of a path that ends within the block. */
  remainder: string[]
  /** The block of the root, and the one that each name leads to. */
  roots: CID[]
  /** The blocks that were read on the way, which prove the path. */
  proof: CID[]
}

export async function resolve({ blocks, settings }: Exchange, target: Target): Promise<Found> {
  const { root, names, base, isSite } = target
  const found: Found = { root, names, base, isSite, cid: root, remainder: [], roots: [root], proof: [] }
  if (names.length === 0) return found
  const noting = new BlockReader({
    formats: blocks.formats,
    has: (cid) => blocks.has(cid),
    get(cid) {
      found.proof.push(cid)
      return blocks.get(cid)
    },
  })
  try {
    const path = { ...target, hidesRoot: target.isSite }
    Object.assign(found, await new Nodes(noting, {}).resolve(path, (cid) => found.roots.push(cid)))
  } catch (error) {
    // An absent block is a `MissingBlock`, so this is an absent name.
    throw hasCode(error, 'ERR_NOT_FOUND') ? new Refusal(404, (error as Error).message) : error
  }
  // The response would be the whole block, which has more than lies beneath the path that was allowed.
  if (settings.authorize !== undefined && found.remainder.length > 0)
    throw new Refusal(403, 'This path ends within a block. Ask for the path of the whole block.')
  return found
}
