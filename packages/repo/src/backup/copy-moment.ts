import type { WalkItem } from '@stowage/dag/internal'
import { storeDamageIn } from '@stowage/datastore-core/internal'
import { type Datastore, OperationFailedError } from '@stowage/interface-datastore'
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
const MAX_MOMENTS = 200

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

  const datastore = source.datastore.store
  let damages = 0

  async function isCopied(): Promise<boolean> {
    await missing.beforeMoment(aborts)
    await next.take()
    // The moment stands still, so a change of Kubo's pins that is half done reads as it will after Kubo's own repair.
    const records = { datastore, pinReader: new PinReader(datastore) }
    if (hold !== undefined)
      for (const kind of ROOT_SOURCES)
        for await (const roots of kind.roots(records, aborts)) await holdNew(hold, roots, graph)
    await copy.copy(
      ROOT_SOURCES.map((kind) => ({
        pages: kind.roots(records, aborts),
        onFault: (step) => missing.note(step, kind, datastore, aborts),
      })),
    )
    if (!missing.areSettled) return false
    // A large value stays in badger's log, and badger's own GC may move it meanwhile. Real damage is found again.
    return await next.copyDatastore().then(
      () => true,
      (error) => (storeDamageIn(error) && damages++ === 0 ? false : Promise.reject(error)),
    )
  }

  for (let moment = 1; moment <= MAX_MOMENTS; moment++)
    if (await isCopied()) return { copiedBlocks: copy.blocks, copiedBytes: copy.bytes }
  throw new OperationFailedError(
    `Another process removes the pins and blocks of repo ${repoPath} faster than they can be copied. An earlier backup stays as it was. Try again.`,
  )
}

async function holdNew(hold: Hold, roots: WalkItem[], graph: BlockGraph): Promise<void> {
  const isNew = ({ cid }: WalkItem): boolean =>
    graph.stateOf(graph.add((isProxy(cid) ? linkIn(cid) : cid).multihash.bytes)) !== State.stored
  await Promise.all(
    roots.filter(isNew).map(({ cid, depth }) => (depth === 0 ? hold.add(cid) : hold.retain(cid))),
  )
}
