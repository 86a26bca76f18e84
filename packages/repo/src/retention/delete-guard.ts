import { readMany } from '@stowage/datastore-core/internal'
import type { AbortOptions, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { cidOf } from '../block-keys.js'
import { BlockPinnedError } from '../errors.js'
import type { OpenRepo } from '../lifecycle/open-repo.js'
import { heliaBlockKey } from '../pins/helia-format.js'

/** Begins a caller's delete unless a pin or a hold keeps one of its blocks. */
export async function unlessKept(
  repo: OpenRepo,
  keys: Key[],
  options: AbortOptions,
  begin: () => Promise<void>,
): Promise<void> {
  // A hold that ends meanwhile may have handed its block to a pin of Helia's that has not been seen.
  const { wasHeld, end } = repo.barrier.watchHolds()
  try {
    await checkAndBegin(repo, keys, wasHeld, options, begin)
  } finally {
    end()
  }
}

async function checkAndBegin(
  repo: OpenRepo,
  keys: Key[],
  wasHeld: (multihash: Uint8Array) => boolean,
  options: AbortOptions,
  begin: () => Promise<void>,
): Promise<void> {
  const { barrier, pinnedBlocks } = repo
  const cids = keys.map((key) => cidOf(key) as CID)
  const refusal = (cid: CID, reason: string): BlockPinnedError =>
    new BlockPinnedError(
      `Cannot delete block ${cid} from repo ${repo.path}: ${reason}, or delete it with { force: true }.`,
    )

  const heliaKeys = cids.map(({ multihash }) => heliaBlockKey(multihash.bytes))
  const byHelia = cids[(await readMany(repo.datastore, heliaKeys, options)).findIndex((entry) => entry)]
  if (byHelia !== undefined) throw refusal(byHelia, 'Helia has pinned it. Remove that pin')

  await repo.expiry.catchUp()
  await repo.checkDatastore(options)
  await repo.generation.assertCurrent(options)
  let isPinned = await pinnedBlocks.test()
  for (let marks = barrier.outdatedMarks(); marks.length > 0; marks = barrier.outdatedMarks()) {
    await Promise.all(marks)
    isPinned = await pinnedBlocks.test()
  }

  // Nothing is awaited from the tests to the delete.
  const pinned = cids.find(({ multihash }) => isPinned(multihash.bytes))
  const held = cids.find(({ multihash }) => wasHeld(multihash.bytes))
  if (pinned === undefined && held === undefined) return await begin()
  if (pinned === undefined) throw refusal(held as CID, 'it is held, or about to be pinned. Release the hold')
  for await (const { cid } of pinnedBlocks.pinsOf([pinned], options))
    throw refusal(pinned, `the pin ${cid} keeps it. Remove that pin`)
  throw refusal(pinned, 'it was pinned. Try again')
}
