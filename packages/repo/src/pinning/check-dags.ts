import { ByteMap, rootAt, type Step, type Visits, type WalkOptions } from '@stowage/dag/internal'
import { throwIfAborted } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import type { Gaps } from '../pins/gaps.js'
import { idOf, ListRecords, listsIn, listsOf } from '../pins/link-lists.js'
import type { RootType } from '../pins/pin-format.js'
import type { Retention } from '../retention/sweep.js'
import { idsBeneath } from './shared-links.js'

/** Past this many reads, it is cheaper to learn what is pinned already. Looking for a leaf costs less than a read. */
const READS_BEFORE_LOADING = 16
const LEAF_COST = 1 / 16

export interface Checking extends Retention {
  readonly gaps: Gaps
}

export interface CheckOptions extends Pick<WalkOptions, 'signal' | 'isLeaf'> {
  /** Looks at every block of a root that is pinned already, which is the way to have a pin checked again. */
  rechecks?: boolean
  /** Names CIDs at which the walk ends as it does at a fault. */
  stopsAt?: (cid: CID) => boolean
  /** For one root: its last version, and whether a pin that Stowage has checked still keeps that. */
  base?: { cid: CID; stands(): Promise<boolean> } | undefined
}

export interface Checked {
  /** The first fault that was found. The walk stops there. */
  broken: Step | undefined
  /** The link lists that are not stored yet. */
  records: Uint8Array[]
}

/**
 * Walks DAGs together, to see that all of their blocks are there. Each is held in `visits.blocks` before it is
 * looked for. It passes over what lies beneath a pin that Stowage has checked.
 */
export async function checkDags(
  repo: Checking,
  cids: readonly CID[],
  type: RootType,
  visits: Visits,
  { base, rechecks, stopsAt, ...options }: CheckOptions,
): Promise<Checked> {
  const { barrier, dag, pinnedBlocks } = repo
  const [records, listed] = [new ListRecords(), new ByteMap()]
  let inBase: ByteMap | undefined
  let mayPassOver: boolean | undefined
  let cost = 0

  const prepare = async (): Promise<void> => {
    // Before anything is trusted: whatever keeps those blocks now may go before the new pins are written.
    for (const cid of cids) barrier.holdDag(visits.blocks, cid)
    mayPassOver = await canTrustPins(repo, options)
  }
  if (base !== undefined && type === 'recursive') {
    await prepare()
    const isKnown = pinnedBlocks.loaded?.graph.has(idOf(base.cid), 'whole')
    if (mayPassOver && !isKnown && (await base.stands()))
      inBase = await idsBeneath(dag, base.cid, cids[0] as CID, options)
  }

  const isWhole = (cid: CID, root: CID): boolean => {
    const [id, tally] = [idOf(cid), pinnedBlocks.loaded]
    return (
      (inBase?.has(id) || tally?.graph.has(id, 'whole')) === true &&
      !(rechecks && tally?.has({ cid: root, type }))
    )
  }
  const onLinks = (cid: CID, links: readonly CID[]): void => {
    for (const list of listsOf(cid, links)) {
      if (inBase?.has(list.id) || pinnedBlocks.loaded?.graph.hasListOf(list.id) || listed.has(list.id))
        continue
      listed.set(list.id)
      records.add(list)
    }
    for (const link of links)
      if (!inBase?.has(idOf(link))) cost += dag.formats.isLeaf(link) || options.isLeaf?.(link) ? LEAF_COST : 1
  }

  const walk = dag.walk([cids.map((cid) => rootAt(cid, type === 'direct' ? 0 : Infinity)).reverse()], {
    ...options,
    visits: { isNew: (cid, depth, root) => !(mayPassOver && isWhole(cid, root)) && visits.isNew(cid, depth) },
    before: ({ cid }) => barrier.hold(visits.blocks, cid.multihash.bytes),
    onLinks,
    // Kubo's GC fails at a CID that it refuses, but only in a recursive pin.
    checksCids: type === 'recursive',
  })
  let hasLoaded = false
  for await (const steps of walk) {
    const broken = steps.find(({ cid, fault }) => fault ?? stopsAt?.(cid))
    if (broken !== undefined) return { broken, records: [] }
    // These are the blocks that the caller's hold has seen to have no links.
    for (const { cid, depth } of type === 'recursive' ? steps : [])
      if (depth === 0 && !dag.formats.isLeaf(cid)) onLinks(cid, [])
    if (hasLoaded || cost <= (pinnedBlocks.loaded ? 0 : READS_BEFORE_LOADING)) continue
    hasLoaded = true
    const graph = (await pinnedBlocks.loadIfSmall())?.graph
    if (graph === undefined) continue
    for (const record of records.take())
      for (const list of listsIn(record)) if (!graph.hasListOf(list.id)) records.add(list)
    if (mayPassOver === undefined) await prepare()
  }
  throwIfAborted(options.signal)
  return { broken: undefined, records: records.take() }
}

/** Whether the pins that Stowage has checked still have all of their blocks, as far as Stowage itself can have changed that. */
async function canTrustPins(repo: Checking, { signal }: CheckOptions): Promise<boolean> {
  // An older copy of the datastore may have pins whose blocks have been collected since.
  return (await repo.generation.doubt({ signal })) === undefined && (await repo.gaps.areClosed())
}
