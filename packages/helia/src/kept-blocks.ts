import type { AbortOptions } from '@stowage/interface-datastore'
import { BlockPinnedError, type Blocks } from '@stowage/repo'
import { type ByteMap, isPinned, mfsBlocks, mfsRootCids, openingOf } from '@stowage/repo/internal'
import type { CID } from 'multiformats/cid'

/** Tells what a repo keeps, for one run of deletes. It walks MFS again only when the root has changed. */
export class KeptBlocks {
  readonly #blocks: Blocks
  #mfs: { roots: string; blocks: Promise<ByteMap> } | undefined

  constructor(blocks: Blocks) {
    this.#blocks = blocks
  }

  async has(cid: CID, options: AbortOptions): Promise<boolean> {
    const repo = openingOf(this.#blocks)
    return (
      repo.keeper.isHeld(cid.multihash.bytes) ||
      (await repo.track(isPinned(repo, cid, options))) ||
      (await this.#isInMfs(cid, options))
    )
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
