import type { AbortOptions } from '@stowage/interface-datastore'
import { DamagedBlockError, type Repo } from '@stowage/repo'
import { ByteMap, openingOf } from '@stowage/repo/internal'
import type { CID } from 'multiformats/cid'

export type ReadBlock = (cid: CID) => Promise<Uint8Array<ArrayBuffer>>

export interface CopyOptions extends AbortOptions {
  /** Is called once for each block that is used unchecked, because its hash function is unknown. */
  onUnchecked?(cid: CID): void
}

/** Reads blocks for a call that makes a copy. A copy outlasts its source, so damage must not pass into it. */
export function checkedBlocks(repo: Repo, { signal, onUnchecked }: CopyOptions): ReadBlock {
  const { hashOnRead, dag } = openingOf(repo)
  const told = new ByteMap()
  return async (cid) => {
    const bytes = await repo.blocks.get(cid, { signal })
    const isSound = hashOnRead || (await dag.hashes.match(cid.multihash, bytes))
    if (isSound === false)
      throw new DamagedBlockError(
        `Block ${cid} in repo ${repo.path} is damaged: its bytes have another hash. The copy is incomplete. ` +
          'Add or import the data again to repair the block; verify() finds all that are damaged.',
      )
    if (isSound === undefined && onUnchecked !== undefined && !told.has(cid.multihash.bytes)) {
      told.set(cid.multihash.bytes)
      onUnchecked(cid)
    }
    return bytes
  }
}
