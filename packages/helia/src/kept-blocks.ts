import type { AbortOptions, Key } from '@stowage/interface-datastore'
import { BlockPinnedError, type Blocks } from '@stowage/repo'
import {
  type ByteMap,
  isPinned,
  keyOf,
  mfsBlocks,
  mfsRootCids,
  openingOf,
  readyToSweep,
  sweep,
} from '@stowage/repo/internal'
import type { CID } from 'multiformats/cid'

/** Tells what a repo keeps, for one run of deletes. It walks MFS again only when the root has changed. */
export class KeptBlocks {
  readonly #blocks: Blocks
  #mfs: { roots: string; blocks: Promise<ByteMap> } | undefined

  constructor(blocks: Blocks) {
    this.#blocks = blocks
  }

  /** Deletes those of some blocks that nothing keeps, as the repo's GC would, and resolves to their CIDs. */
  async sweep(cids: CID[], options: AbortOptions): Promise<CID[]> {
    const repo = openingOf(this.#blocks)
    repo.assertWritable()
    const { spared, end } = repo.barrier.watch()
    try {
      const unkept = new Map<Key, CID>()
      for (const cid of cids) {
        const isKept = (await repo.track(isPinned(repo, cid, options))) || (await this.#isInMfs(cid, options))
        if (!isKept) unkept.set(keyOf(cid), cid)
      }
      await readyToSweep(repo, options)
      const removed = await sweep(repo, [...unkept.keys()], (multihash) => spared.has(multihash), options)
      return removed.map((key) => unkept.get(key) as CID)
    } finally {
      end()
    }
  }

  /** The repo's own delete refuses the rest. */
  async refuseMfs(cid: CID, options: AbortOptions): Promise<void> {
    if (!(await this.#isInMfs(cid, options))) return
    throw new BlockPinnedError(
      `Cannot delete block ${cid} from repo ${openingOf(this.#blocks).path}: it is in MFS. Remove it from there.`,
    )
  }

  async #isInMfs(cid: CID, options: AbortOptions): Promise<boolean> {
    const repo = openingOf(this.#blocks)
    const roots = String(await mfsRootCids(repo, options))
    if (roots === '') return false
    if (this.#mfs?.roots !== roots) this.#mfs = { roots, blocks: mfsBlocks(repo, options) }
    try {
      return (await this.#mfs.blocks).has(cid.multihash.bytes)
    } catch (error) {
      this.#mfs = undefined
      throw error
    }
  }
}
