import { cidOf } from '@stowage/dag/internal'
import { withAdvice } from '@stowage/datastore-core/internal'
import type { AbortOptions, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { BlockPinnedError } from '../errors.js'
import { describeRoot } from '../pins/tag-format.js'
import type { Question } from './kept-blocks.js'
import { multihashesOf } from './kept-blocks.js'
import type { RootKind } from './root-sources.js'
import { ROOT_SOURCES } from './root-sources.js'
import { type Retention, spareHeldDags } from './sweep.js'

/** Helia's notes of its pinned blocks answer for its pins, whose DAGs would have to be read. */
export const UNINDEXED_PINS: readonly RootKind[] = ['helia-pin']
/** As in Kubo, neither `isPinned` nor a plain delete looks at MFS. */
export const PINS_ONLY: readonly RootKind[] = [...UNINDEXED_PINS, 'mfs']

/** Begins a caller's delete unless a hold, or a root of a kind that is not ignored, keeps one of its blocks. */
export async function unlessKept(
  repo: Retention,
  keys: Key[],
  { ignores, signal }: Pick<Question, 'ignores' | 'signal'>,
  begin: () => Promise<void>,
): Promise<void> {
  const { barrier } = repo
  const cids = keys.map((key) => cidOf(key) as CID)
  // A hold that ends meanwhile may have handed its block to a root that has not been seen.
  const watch = barrier.watchHolds()
  const { wasHeld, end } = watch
  try {
    const kept = await repo.kept.find({ among: multihashesOf(cids), ignores, signal })
    for (const cid of cids) {
      const source = ROOT_SOURCES[kept.get(cid.multihash.bytes) ?? -1]
      if (source !== undefined) throw refusal(repo, cid, await reasonOf(repo, source.kind, cid, { signal }))
    }
    await spareHeldDags(repo, watch, { signal })
    for (let marks = barrier.outdatedMarks(); marks.length > 0; marks = barrier.outdatedMarks())
      await Promise.all(marks)

    // Nothing is awaited from this test to the delete.
    const held = cids.find(({ multihash }) => wasHeld(multihash.bytes))
    if (held !== undefined) throw refusal(repo, held, 'it is held, or about to be pinned. Release the hold')
    await begin()
  } finally {
    end()
  }
}

async function reasonOf(repo: Retention, kind: RootKind, cid: CID, options: AbortOptions): Promise<string> {
  if (kind === 'mfs') return 'it is in MFS. Remove it from there'
  if (kind === 'partial-tag') return 'a partial tag keeps it. Remove that tag'
  if (kind !== 'pin') return 'Helia has pinned it. Remove that pin'
  const [pin] = await repo.pinnedBlocks.pinsOf([cid], options)
  if (pin === undefined) return 'it was pinned. Try again'
  if (pin.type !== 'tag') return `the pin ${pin.cid} keeps it. Remove that pin`
  const { name, removal } = await describeRoot(repo.datastore, pin.cid)
  return `${name} keeps it. Remove ${removal.replace(/^the/, 'that')}`
}

function refusal({ path }: Retention, cid: CID, reason: string): BlockPinnedError {
  return withAdvice(new BlockPinnedError(`Cannot delete block ${cid} from repo ${path}: ${reason}.`), {
    kind: 'forceDelete',
    text: ', or delete it with { force: true }.',
  })
}
