import type { WalkItem } from '@stowage/dag/internal'
import { cidOf, heliaBlockKey, rootAt } from '@stowage/dag/internal'
import { pagesOf, readMany } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import { Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { heliaBlocks, heliaPins } from '../pins/helia-format.js'
import { hasExpired, parsed, ROOT_TYPES } from '../pins/pin-format.js'
import type { PinReader } from '../pins/pin-reader.js'
import type { LookOptions, PinnedBlocks } from '../pins/pinned-blocks.js'
import { MFS_ROOTS } from '../pins/root-keys.js'
import type { Roots } from '../pins/root-walk.js'
import { isProxy, partialTags, storedTags } from '../pins/tag-format.js'

export type RootKind = 'pin' | 'helia-pin' | 'partial-tag' | 'mfs' | 'helia-block'

/** Where roots are recorded. */
export interface RootRecords {
  readonly datastore: Datastore
  readonly pinReader: PinReader
  readonly pinnedBlocks: PinnedBlocks
}

/** One kind of thing that keeps blocks. */
export interface RootSource {
  readonly kind: RootKind
  /** In pages. */
  roots(records: Omit<RootRecords, 'pinnedBlocks'>, options: AbortOptions): AsyncIterable<WalkItem[]>
  /** Tells for each of some multihashes whether it is kept, without reading a DAG. */
  lookUp?(records: RootRecords, multihashes: Uint8Array[], options: LookOptions): Promise<boolean[]>
  /** Whether it may lead to blocks that were never stored. Otherwise a missing block is damage. */
  readonly isPartial: boolean
  /** For messages: what a root is called, and how to get rid of one. */
  readonly noun: string
  readonly removal: string
}

/**
 * All that keeps blocks, beside holds. The order matters. A DAG that moves from a pin to MFS has to be seen in one of
 * them, and a walk of a pin would pass over a block that a partial source had met first.
 */
export const ROOT_SOURCES: readonly RootSource[] = [
  {
    kind: 'pin',
    noun: 'the pin',
    removal: 'the pin',
    isPartial: false,
    async *roots({ pinReader, datastore }, options) {
      for (const type of ROOT_TYPES)
        for await (const page of pinReader.entries(type, options))
          yield page.map(({ cid }) => rootAt(cid, type === 'direct' ? 0 : Infinity))
      // A tag keeps its blocks even if Kubo has removed its proxy pin, or a listing of pins has missed both the old and the new one.
      for await (const tags of pagesOf(storedTags(datastore, options)))
        yield tags.filter((tag) => !hasExpired(tag)).map(({ proxy }) => rootAt(proxy))
    },
    lookUp: async ({ pinnedBlocks }, multihashes, options) =>
      multihashes.map(await pinnedBlocks.test(options)),
  },
  {
    kind: 'helia-pin',
    noun: "Helia's pin",
    removal: 'the pin',
    isPartial: false,
    async *roots({ datastore }, options) {
      for await (const page of pagesOf(heliaPins(datastore, options)))
        yield page.map(({ cid, depth }) => rootAt(cid, depth))
    },
  },
  // Its proxy has the blocks that were there when it was set. This finds those that have come since.
  {
    kind: 'partial-tag',
    noun: 'the partial tag of',
    removal: 'the tag',
    isPartial: true,
    async *roots({ datastore }, options) {
      for await (const tags of pagesOf(partialTags(datastore, options)))
        yield tags.filter((tag) => tag.missing && !hasExpired(tag)).map(({ cid }) => rootAt(cid))
    },
  },
  {
    kind: 'mfs',
    noun: 'the MFS root',
    removal: 'it from MFS (stowage files rm --force)',
    isPartial: true,
    async *roots({ datastore }, options) {
      const values = await readMany(datastore, MFS_ROOTS, options)
      yield MFS_ROOTS.flatMap((key, at) => {
        const bytes = values[at]
        return bytes === undefined ? [] : rootAt(parsed(key, () => CID.decode(bytes)))
      })
    },
  },
  // Helia notes each block of a pin as it goes, and writes the pin itself last.
  {
    kind: 'helia-block',
    noun: "Helia's note of the block",
    removal: 'the pin with Helia',
    isPartial: true,
    async *roots({ datastore }, options) {
      for await (const page of pagesOf(heliaBlocks(datastore, options)))
        yield page.flatMap((multihash) => cidOf(Key.fromBinary(multihash)) ?? []).map((cid) => rootAt(cid, 0))
    },
    lookUp: async ({ datastore }, multihashes, options) =>
      (await readMany(datastore, multihashes.map(heliaBlockKey), options)).map(
        (entry) => entry !== undefined,
      ),
  },
]

export function rootsOf(source: RootSource, records: RootRecords, options: AbortOptions): Roots {
  const list = (): AsyncIterable<WalkItem[]> => source.roots(records, options)
  async function has(wanted: CID): Promise<boolean> {
    if (source.kind === 'pin' && !isProxy(wanted))
      return (await records.pinReader.find(wanted, options)).length > 0
    for await (const page of list()) if (page.some(({ cid }) => cid.equals(wanted))) return true
    return false
  }
  return { list, has, isMutable: source.kind === 'mfs' || source.kind === 'partial-tag' }
}
