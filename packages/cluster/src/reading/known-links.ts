import type { BlockFormats } from '@stowage/dag'
import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'

/** About 10 MB. */
const MAX_LINKS = 50_000
/** With both spellings of each, they fit in one read of the pin set. */
const MAX_ANCESTORS = 32

/** Both versions of a CID have the same key. */
const keyOf = ({ code, multihash }: CID): string =>
  `${code} ${Buffer.from(multihash.bytes).toString('base64')}`

/** A block that its codec refuses can still be pinned directly, and sent as it is. It leads nowhere. */
export function linksIfAny(formats: BlockFormats, cid: CID, bytes: Uint8Array): CID[] {
  try {
    return formats.linksOf(cid, bytes)
  } catch {
    return []
  }
}

/**
 * Remembers a block that leads to each of the blocks that clients are likely to ask for next. Links never change, so
 * no entry goes out of date. An entry says nothing of what is pinned.
 */
export class KnownLinks {
  readonly #parents = new LRUCache<string, CID>({ max: MAX_LINKS })

  add(parent: CID, children: readonly CID[]): void {
    for (const child of children) this.#parents.set(keyOf(child), parent)
  }

  has(parent: CID, child: CID): boolean {
    const known = this.#parents.get(keyOf(child))
    return known !== undefined && keyOf(known) === keyOf(parent)
  }

  /** The nearest first. */
  ancestorsOf(cid: CID): CID[] {
    const found: CID[] = []
    for (let at = this.#parents.get(keyOf(cid)); at !== undefined; at = this.#parents.get(keyOf(at)))
      if (found.push(at) === MAX_ANCESTORS) break
    return found
  }
}
