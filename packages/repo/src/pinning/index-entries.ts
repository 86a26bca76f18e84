import { ByteMap } from '@stowage/dag/internal'
import { Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { type IndexEntry, idIn, indexOf, ROOT_TYPES } from '../pins/pin-format.js'

/** The index entries of every CID, in memory. */
export class IndexEntries {
  readonly #positions = new ByteMap()
  /** For each CID, the type's initial and the last segment of each entry, with slashes between. */
  readonly #texts: string[] = []

  get size(): number {
    return this.#texts.length
  }

  of(cid: CID): IndexEntry[] {
    const text = this.#texts[this.#positions.get(cid.bytes) ?? -1]
    if (!text) return []
    const entries = text.split('/').slice(1)
    return ROOT_TYPES.flatMap((type) =>
      entries
        .filter((entry) => entry[0] === type[0])
        .map((entry) => indexOf(type, cid).child(new Key(entry.slice(1))))
        .map((key) => ({ cid, type, key, id: idIn(key) })),
    )
  }

  set({ cid, type, key }: Omit<IndexEntry, 'id'>, isThere: boolean): void {
    const at = this.#positions.getOrSet(cid.bytes, this.#texts.length)
    const entry = `/${type[0]}${key.baseNamespace()}`
    const others = this.#texts[at]?.replace(entry, '') ?? ''
    this.#texts[at] = isThere ? others + entry : others
  }
}
