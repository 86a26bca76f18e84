import { code as DAG_CBOR, encode } from '@ipld/dag-cbor'
import type { AbortOptions } from '@stowage/interface-datastore'
import { CLUSTER_NAME, isClusterName } from '@stowage/repo/internal'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'
import { sha256 } from 'multiformats/hashes/sha2'
import type { LocalPin, Storage } from './storage.js'

export interface Copy {
  cid: string
  direct: boolean
}

/**
 * The cluster's pins in a peer's storage, told from the owner's by their names.
 *
 * A CID has one pin there. If that is the owner's, the cluster pins a stand-in: a small block that links to it.
 */
export class Copies {
  readonly #storage: Storage
  readonly #name: string

  constructor(storage: Storage, clusterId: string) {
    this.#storage = storage
    this.#name = CLUSTER_NAME + clusterId
  }

  /** With `isInherited`, a pin that was made for an earlier cluster. */
  async *list(options: AbortOptions): AsyncGenerator<Copy & { isInherited: boolean }> {
    for await (const { cid, name = '', direct } of this.#storage.pins(options)) {
      if (!isClusterName(name)) continue
      const [clusterId, mode, target = String(cid)] = name.slice(CLUSTER_NAME.length).split(':')
      yield {
        cid: target,
        direct: direct || mode === 'direct',
        isInherited: CLUSTER_NAME + clusterId !== this.#name,
      }
    }
  }

  async has({ cid, direct }: Copy, options: AbortOptions): Promise<boolean> {
    const own = await this.#storage.pinOf(CID.parse(cid), options)
    if (own?.name === this.#name && own.direct === direct) return true
    const { pin } = await this.#standIn({ cid, direct })
    return (await this.#storage.pinOf(pin.cid, options))?.name === pin.name
  }

  /** It takes over a pin of an earlier cluster's. */
  async keep(copy: Copy, options: AbortOptions & { fetches?: boolean }): Promise<void> {
    const [storage, cid, { signal }] = [this.#storage, CID.parse(copy.cid), options]
    const found = await storage.pinOf(cid, { signal })
    if (found === undefined || isClusterName(found.name)) {
      if (found !== undefined && copy.direct && !found.direct) await storage.unpin(found)
      await storage.pin({ cid, name: this.#name, direct: copy.direct }, options)
      // Or else the owner has pinned it meanwhile.
      if (await this.has(copy, { signal })) return
    }
    const { pin, bytes } = await this.#standIn(copy)
    await storage.put(pin.cid, bytes, { signal })
    await storage.pin(pin, options)
    await storage.unpin((await this.#standIn({ ...copy, direct: !copy.direct })).pin)
  }

  async drop(cid: string): Promise<void> {
    for (const direct of [false, true]) await this.#storage.unpin((await this.#standIn({ cid, direct })).pin)
    await this.#storage.unpin({ cid: CID.parse(cid), name: this.#name, direct: false })
  }

  async #standIn({ cid, direct }: Copy): Promise<{ pin: LocalPin; bytes: Uint8Array }> {
    const [mode, target] = [direct ? 'direct' : 'recursive', CID.parse(cid)]
    // As raw, the same block has no links.
    const bytes = encode({
      [`${CLUSTER_NAME}${mode}`]: direct ? CID.createV1(RAW, target.multihash) : target,
    })
    const standIn = CID.createV1(DAG_CBOR, await sha256.digest(bytes))
    return { pin: { cid: standIn, name: `${this.#name}:${mode}:${cid}`, direct: false }, bytes }
  }
}
