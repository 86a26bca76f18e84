import type { CID } from 'multiformats/cid'
import { ByteMap } from './byte-map.js'

const UNFOLLOWED = -1

/**
 * The blocks that walks have met, and how. The same bytes have other links under another codec, and more of
 * them at a greater depth, so to have met a multihash is not yet to have met its links.
 */
export class Visits {
  /** By multihash: the codec under which all of its links have been followed. */
  readonly blocks = new ByteMap()
  readonly #otherWays = new Set<string>()

  /** Notes a visit, and tells whether it can find anything that earlier ones have not. */
  isNew(cid: CID, depth: number): boolean {
    const { bytes } = cid.multihash
    const followed = this.blocks.get(bytes)
    if (followed === cid.code) return false
    if (depth === Infinity && (followed ?? UNFOLLOWED) === UNFOLLOWED) {
      this.blocks.set(bytes, cid.code)
      return true
    }
    if (followed === undefined) this.blocks.set(bytes, UNFOLLOWED)
    if (depth === 0) return followed === undefined
    const { size } = this.#otherWays
    return this.#otherWays.add(`${depth} ${cid}`).size > size
  }
}
