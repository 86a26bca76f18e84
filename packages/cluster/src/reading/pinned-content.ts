import type { BlockFormats } from '@stowage/dag'
import { BlockReader, parseCid } from '@stowage/dag/internal'
import { HttpError } from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { DAG_PB } from '@stowage/unixfs/internal'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { entryOf } from '../customers/records.js'
import type { Parts } from '../peer/parts.js'
import { isWhollyServed, type Pin } from '../state/pin.js'
import { EnclosingPins } from './enclosing-pins.js'
import { KnownLinks, linksIfAny } from './known-links.js'
import { blocksOfPin, type ReadBlock } from './pin-blocks.js'

const V0_DIGEST_BYTES = 32

export interface ReadOptions extends AbortOptions {
  /** A customer reads only beneath the roots of its own pins. An admin reads all that is pinned. */
  customer: string | undefined
}

const notPinned = (cid: CID): HttpError =>
  new HttpError(404, 'ERR_NOT_FOUND', `${cid} is not pinned in this cluster.`)

/** The pin set has each CID as it was spelled. */
function spellingsOf(cid: CID): string[] {
  const { code, multihash } = cid
  const hasV0 = code === DAG_PB && multihash.code === sha256.code && multihash.size === V0_DIGEST_BYTES
  return (hasV0 ? [cid.toV0(), cid.toV1()] : [cid]).map(String)
}

/** A customer's request counts only once it is charged. */
const givesRoot = (pin: Pin, customer: string | undefined): boolean =>
  customer === undefined
    ? pin.direct || !pin.isOnlyRequested || isWhollyServed(pin)
    : entryOf(pin, customer)?.size !== undefined

/** Decides what can be read back from the cluster, and reads it. Each call asks the pin set afresh. */
export class PinnedContent {
  readonly formats: BlockFormats
  readonly #parts: Parts
  readonly #enclosing: EnclosingPins
  readonly #links = new KnownLinks()

  constructor(parts: Parts) {
    this.formats = parts.repo.blocks.formats
    this.#parts = parts
    this.#enclosing = new EnclosingPins(parts)
  }

  /** Rejects unless `root` may be read. The caller asks the result only for `root` and for what that leads to. */
  async under(root: CID, { customer, signal }: ReadOptions): Promise<ReadBlock> {
    const parts = this.#parts
    const pins = (await parts.pinSet.getMany(spellingsOf(root), { signal }))
      .filter((pin) => pin !== undefined)
      .filter((pin) => givesRoot(pin, customer))
    if (customer !== undefined && pins.length === 0)
      throw new HttpError(
        403,
        'ERR_FORBIDDEN',
        'This token reads only paths that begin with a CID that it has pinned.',
      )

    let whole: Promise<ReadBlock | undefined> | undefined
    const findWhole = async (): Promise<ReadBlock | undefined> => {
      const pin =
        pins.find(isWhollyServed) ??
        (customer === undefined ? await this.#pinAround(root, { signal }) : undefined)
      return pin && blocksOfPin(parts, pin, { signal })
    }
    const readerOf = async (cid: CID): Promise<ReadBlock> => {
      whole ??= findWhole()
      return (await whole) ?? Promise.reject(notPinned(cid))
    }
    // A direct pin gives its own block. The others are looked for only if they are asked for.
    const readRoot = pins[0] === undefined ? await readerOf(root) : blocksOfPin(parts, pins[0], { signal })
    let hasLinks = false
    return async (cid) => {
      if (!cid.equals(root)) return await (await readerOf(cid))(cid)
      const bytes = await readRoot(cid)
      if (!hasLinks) this.#learnLinks(root, bytes)
      hasLinks = true
      return bytes
    }
  }

  /** The last of some blocks, each of which links to the next. */
  async along(root: CID, rest: CID[], options: ReadOptions): Promise<Uint8Array> {
    const blocks = new BlockReader({ get: await this.under(root, options), has: () => true })
    let cid = root
    for (const child of rest) {
      const isLinked =
        this.#links.has(cid, child) ||
        this.#learnLinks(cid, await blocks.get(cid, options)).some((link) => link.equals(child))
      if (!isLinked) throw new HttpError(404, 'ERR_NOT_FOUND', `The block ${cid} has no link to ${child}.`)
      cid = child
    }
    const bytes = await blocks.get(cid, options)
    if (cid !== root) this.#learnLinks(cid, bytes)
    return bytes
  }

  /** A recursive pin whose DAG has the block. A client that walks a DAG from its root needs no search. */
  async #pinAround(cid: CID, options: AbortOptions): Promise<Pin | undefined> {
    const ancestors = this.#links.ancestorsOf(cid).flatMap(spellingsOf)
    const pins = ancestors.length === 0 ? [] : await this.#parts.pinSet.getMany(ancestors, options)
    const known = pins.find(isWhollyServed)
    if (known !== undefined) return known
    const found = await this.#enclosing.find(cid, options)
    if (found !== undefined) this.#links.add(parseCid(found.cid), [cid])
    return found
  }

  #learnLinks(cid: CID, bytes: Uint8Array): CID[] {
    const links = linksIfAny(this.formats, cid, bytes)
    // A CID can be a view of the block that links to it, which must not stay in memory.
    this.#links.add(CID.decode(new Uint8Array(cid.bytes)), links)
    return links
  }
}
