import type { BlockFormats } from '@stowage/dag'
import type { HollowTest, Step, WalkItem, WalkOptions } from '@stowage/dag/internal'
import { keyOf, noteUnreadable, rootAt, walk } from '@stowage/dag/internal'
import { damagedValueIn, hasCode, onEach, sizeMany, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore, Key, Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { FILESTORE } from './filestore.js'

export interface StoredStep extends Step {
  /** A leaf that Kubo reads from a file outside the repo. */
  isInFilestore?: boolean
}

export interface StoredWalkOptions extends Omit<WalkOptions, 'checkLeaves'> {
  /** With `false`, blocks without links are taken on trust. Otherwise they are looked for, but not read. */
  checksLeaves?: boolean
}

/** A damaged block is still stored, and can be collected. Its size is then a lower bound. */
export function sizeDespiteDamage(store: Datastore, key: Key, options: AbortOptions): Promise<number> {
  return store.getSize(key, options).catch((error) => damagedValueIn(error)?.length ?? Promise.reject(error))
}

/** The stored blocks as a graph. */
export class StoredDag {
  readonly formats: BlockFormats
  readonly isHollow: HollowTest
  readonly #blocks: Datastore
  readonly #datastore: Datastore

  constructor(
    stores: { blocks: Datastore; datastore: Datastore },
    formats: BlockFormats,
    isHollow: HollowTest,
  ) {
    this.#blocks = stores.blocks
    this.#datastore = stores.datastore
    this.formats = formats
    this.isHollow = isHollow
  }

  find(cid: CID, options: AbortOptions): Promise<Uint8Array | undefined> {
    return unlessMissing(this.#blocks.get(keyOf(cid), options))
  }

  async has(cids: CID[], options: AbortOptions): Promise<boolean[]> {
    if (cids.length === 0) return []
    const keys = cids.map(keyOf)
    const sizes = await sizeMany(this.#blocks, keys, options).catch((error) => {
      if (damagedValueIn(error) === undefined) throw error
      return Promise.all(keys.map((key) => unlessMissing(sizeDespiteDamage(this.#blocks, key, options))))
    })
    return sizes.map((size) => size !== undefined)
  }

  sync(): Promise<void> {
    return this.#blocks.sync()
  }

  /** Each of some blocks with its links, unless it has a fault. */
  async linksOf(cids: CID[], options: AbortOptions): Promise<Map<CID, readonly CID[]>> {
    const [found, wanted] = [new Map<CID, readonly CID[]>(), new Set(cids)]
    const visits = { isNew: (cid: CID) => wanted.has(cid) }
    const roots = [cids.map((cid) => rootAt(cid, 1))]
    for await (const _ of walk(this, roots, { ...options, visits, onLinks: found.set.bind(found) }));
    return found
  }

  walk(
    roots: Source<WalkItem[]>,
    { checksLeaves = true, ...options }: StoredWalkOptions,
  ): AsyncGenerator<StoredStep[]> {
    const lookFor = (leaves: Step[]): Promise<void> => this.#lookFor(leaves, { signal: options.signal })
    return walk(this, roots, { ...options, checkLeaves: checksLeaves ? lookFor : undefined })
  }

  /** Notes the sizes and faults of leaves. */
  async #lookFor(leaves: StoredStep[], options: AbortOptions): Promise<void> {
    const keys = leaves.map(({ cid }) => keyOf(cid))
    try {
      const absent: StoredStep[] = []
      const sizes = await sizeMany(this.#blocks, keys, options)
      for (const [at, leaf] of leaves.entries()) {
        const size = sizes[at]
        leaf.size = size
        if (size === undefined) absent.push(leaf)
        else if (this.isHollow(leaf.cid.multihash, size)) leaf.fault = { problem: 'damaged' }
      }
      await onEach(absent, async (leaf) => {
        leaf.isInFilestore = await this.#datastore.has(FILESTORE.child(keyOf(leaf.cid)), options)
        if (!leaf.isInFilestore) leaf.fault = { problem: 'missing' }
      })
    } catch (error) {
      // Only a call for each can tell whose failure it was.
      if (leaves.length === 1 || !hasCode(error, 'ERR_GET_FAILED')) noteUnreadable(leaves[0] as Step)(error)
      else await onEach(leaves, (leaf) => this.#lookFor([leaf], options))
    }
  }
}
