import { code as DAG_CBOR, encode } from '@ipld/dag-cbor'
import { parseCid } from '@stowage/dag/internal'
import { hasCode } from '@stowage/datastore-core/internal'
import { type AbortOptions, ConflictError } from '@stowage/interface-datastore'
import type { Hold } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'
import { sha256 } from 'multiformats/hashes/sha2'
import type { LocalPin, Storage } from './storage.js'

/** How the names of a cluster's pins begin. A repo never gives such a name to a pin that anyone else has made. */
export const CLUSTER_NAME = 'stowage-cluster:'

const isClusterName = (name: string | undefined): boolean => name?.startsWith(CLUSTER_NAME) === true

export interface Copy {
  cid: string
  direct: boolean
}

/** A pin that can keep a copy. A proxy pin comes with its block. */
type Candidate = LocalPin & { bytes?: Uint8Array }

interface Scope {
  /** Whether the pins that an earlier cluster has made for this CID may be replaced or removed. */
  takesOver: boolean
}

type PinOptions = AbortOptions & { fetches?: boolean }

/**
 * The cluster's pins in a peer's storage, told from the owner's by their names.
 *
 * A CID has one pin there. If that is the owner's, the cluster makes a proxy pin, on a small block that links to it.
 * A second proxy pin, which no other cluster shares, keeps the blocks while either of those pins is replaced.
 */
export class Copies {
  readonly #storage: Storage
  readonly #name: string

  constructor(storage: Storage, clusterId: string) {
    this.#storage = storage
    this.#name = CLUSTER_NAME + clusterId
  }

  /** With `isInherited`, a pin that was made for an earlier cluster. */
  async *list(options: AbortOptions): AsyncGenerator<Copy & { isInherited: boolean; isProxy: boolean }> {
    for await (const { cid, name = '', direct } of this.#storage.pins(options)) {
      if (!isClusterName(name)) continue
      const [, mode, target = String(cid)] = name.slice(CLUSTER_NAME.length).split(':')
      yield {
        cid: target,
        direct: direct || mode === 'direct',
        isInherited: !this.#isOwn(name),
        isProxy: mode !== undefined,
      }
    }
  }

  /** Without `direct`, in either mode. */
  async has({ cid, direct }: Pick<Copy, 'cid'> & Partial<Copy>, options: AbortOptions): Promise<boolean> {
    for (const mode of direct === undefined ? [false, true] : [direct])
      for (const candidate of await this.#candidates({ cid, direct: mode }))
        if (isSame(await this.#storage.pinOf(candidate.cid, options), candidate)) return true
    return false
  }

  /** Wherever this fails or is stopped, a pin still keeps the blocks of the copy that had one before. */
  async keep(copy: Copy, options: PinOptions & Scope): Promise<void> {
    const storage = this.#storage
    const candidates = await this.#candidates(copy)
    const [, , interim] = candidates
    for (const wanted of candidates) {
      const found = await storage.pinOf(wanted.cid, options)
      if (found !== undefined && !this.#mayRemove(found, options)) continue
      const isNarrowed = wanted.direct && found?.direct === false
      if (found !== undefined && !isSame(found, wanted) && (isNarrowed || !storage.repinsSafely)) {
        if (!(await this.#pin(interim, options))) break
        await storage.unpin(found)
      }
      if (await this.#pin(wanted, options)) return await this.drop(copy.cid, options, wanted)
    }
    throw new ConflictError(
      `Cannot keep ${copy.cid}: a pin that is not the cluster's is on block ${interim.cid}. Remove that pin.`,
    )
  }

  /** For copies that have no proxy pin, in a storage with `pinAll`. It takes over the pins of an earlier cluster. */
  async keepAll(cids: CID[], direct: boolean, hold: Hold | undefined): Promise<void> {
    await (this.#storage as Required<Storage>).pinAll(cids, { name: this.#name, direct }, hold)
  }

  async drop(cid: string, scope: Scope, except?: LocalPin): Promise<void> {
    const [, ...proxyPins] = await this.#candidates({ cid, direct: true })
    for (const candidate of [...proxyPins, ...(await this.#candidates({ cid, direct: false }))]) {
      if (except?.cid.equals(candidate.cid)) continue
      const found = await this.#storage.pinOf(candidate.cid, {})
      if (found !== undefined && this.#mayRemove(found, scope)) await this.#storage.unpin(found)
    }
  }

  /** Resolves to `false` if the owner has pinned the same CID first. */
  async #pin(wanted: Candidate, options: PinOptions): Promise<boolean> {
    const storage = this.#storage
    const before = await storage.pinOf(wanted.cid, options)
    if (isOwners(before)) return false
    // Where it is safe, a pin that stands is made again, because that flushes the blocks that have been mended.
    if (isSame(before, wanted) && !storage.repinsSafely) return true
    if (wanted.bytes !== undefined) await storage.put(wanted.cid, wanted.bytes, { signal: options.signal })
    try {
      await storage.pin(wanted, options)
    } catch (error) {
      if (!hasCode(error, 'ERR_INVALID_PARAMETERS') || !isOwners(await storage.pinOf(wanted.cid, options)))
        throw error
    }
    return isSame(await storage.pinOf(wanted.cid, options), wanted)
  }

  #isOwn(name: string | undefined): boolean {
    return `${name}:`.startsWith(`${this.#name}:`)
  }

  #mayRemove({ name }: LocalPin, { takesOver }: Scope): boolean {
    return takesOver ? isClusterName(name) : this.#isOwn(name)
  }

  /** In the order in which they are tried. */
  async #candidates({ cid, direct }: Copy): Promise<[Candidate, Candidate, Candidate]> {
    const [mode, target] = [direct ? 'direct' : 'recursive', parseCid(cid)]
    const proxyPin = async (field: string): Promise<Candidate> => {
      // As raw, the same block has no links.
      const bytes = encode({ [field]: direct ? CID.createV1(RAW, target.multihash) : target })
      const name = `${this.#name}:${mode}:${cid}`
      return { cid: CID.createV1(DAG_CBOR, await sha256.digest(bytes)), name, direct: false, bytes }
    }
    return [
      { cid: target, name: this.#name, direct },
      await proxyPin(`${CLUSTER_NAME}${mode}`),
      await proxyPin(`${this.#name}:${mode}`),
    ]
  }
}

const isOwners = (pin: LocalPin | undefined): boolean => pin !== undefined && !isClusterName(pin.name)

const isSame = (found: LocalPin | undefined, wanted: LocalPin): boolean =>
  found !== undefined && found.name === wanted.name && found.direct === wanted.direct
