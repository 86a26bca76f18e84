import { type Datastore, OperationFailedError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Settings } from '../lifecycle/options.js'
import type { MoveOptions } from '../moving/copy.js'
import { PinReader } from '../pins/pin-reader.js'
import { isProxy, linkIn } from '../pins/tag-format.js'
import type { Hold } from '../retention/hold.js'
import { ROOT_SOURCES } from '../retention/root-sources.js'
import { Filestore } from '../stores/filestore.js'
import { BlockCopy } from './block-copy.js'
import { type BlockGraph, State } from './block-graph.js'
import { MissingBlocks } from './missing-blocks.js'
import type { NextMoment, Source } from './next-moment.js'

/** From the second on, a moment needs only the blocks that have come since the one before. */
const MAX_MOMENTS = 50

interface Parts {
  source: Source
  next: NextMoment
  /** The backup's blocks. */
  target: Datastore
  graph: BlockGraph
  settings: Settings
  hold: Hold | undefined
  options: MoveOptions
}

/** Takes a moment, and copies the blocks that it needs. If a GC gets to one of them first, it takes a later moment. */
export async function copyMoment(parts: Parts): Promise<{ copiedBlocks: number; copiedBytes: number }> {
  const { source, next, target, graph, settings, hold, options } = parts
  const { formats } = settings
  const { repoPath } = source.resources.files
  const aborts = { signal: options.signal }
  const filestore = new Filestore(repoPath, source.stores.datastore, formats)
  const copy = new BlockCopy({ source: source.stores.blocks, filestore, target, graph, formats }, options)
  const missing = new MissingBlocks(source.resources, graph, hold === undefined)

  for (let moment = 1; moment <= MAX_MOMENTS; moment++) {
    await missing.beforeMoment(aborts)
    await next.take()
    // Nobody writes the copy, so a change of Kubo's pins that is half done reads as it will after Kubo's own repair.
    const records = { datastore: next.datastore, pinReader: new PinReader(next.datastore) }
    for (const roots of hold === undefined ? [] : ROOT_SOURCES) {
      for await (const page of roots.roots(records, aborts)) {
        const fresh = page.filter(
          ({ cid }) => graph.stateOf(graph.add(keptBy(cid).multihash.bytes)) !== State.stored,
        )
        await Promise.all(fresh.map(({ cid, depth }) => (depth === 0 ? hold?.add(cid) : hold?.retain(cid))))
      }
    }
    copy.clearMarks()
    for (const roots of ROOT_SOURCES)
      await copy.copy(roots.roots(records, aborts), (step) =>
        missing.note(step, roots, next.datastore, aborts),
      )
    if (missing.areSettled) return { copiedBlocks: copy.blocks, copiedBytes: copy.bytes }
  }
  throw new OperationFailedError(
    `Another process removes the pins and blocks of repo ${repoPath} faster than they can be copied. An earlier backup stays as it was. Try again.`,
  )
}

const keptBy = (root: CID): CID => (isProxy(root) ? linkIn(root) : root)
