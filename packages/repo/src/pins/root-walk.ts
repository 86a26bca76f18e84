// Another process may remove a root, and collect its blocks, while a read-only repo walks it. That is no damage.
import { ByteMap, Visits, type WalkItem } from '@stowage/dag/internal'
import { type AbortOptions, OperationFailedError, type Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { StoredDag, StoredStep, StoredWalkOptions } from '../stores/stored-dag.js'

/** From the third on, a pass reads only the DAGs that have come since the one before. */
const MAX_PASSES = 50

/** Roots of one kind, as they are at each call. */
export interface Roots {
  /** In pages. */
  list(): Source<WalkItem[]>
  has(cid: CID): Promise<boolean>
  /** Whether each change replaces the root, so that a busy writer leaves none standing for long. */
  readonly isMutable?: boolean
}

export interface Walkable {
  readonly path: string
  readonly dag: StoredDag
  /** Whether another process may be changing the repo. */
  readonly readOnly: boolean
}

/**
 * Walks all that some roots lead to, and yields each block once. A block is reported as missing only if a root
 * still needs it. If a root has gone with its blocks, the roots are listed again, since another may have replaced it.
 */
export async function* walkRoots(
  { path, dag, readOnly }: Walkable,
  roots: Roots,
  options: StoredWalkOptions & { visits: Visits },
): AsyncGenerator<StoredStep[]> {
  if (!readOnly) return yield* dag.walk(roots.list(), options)
  /** Blocks that were missing beneath a root that had gone. */
  const gone = new ByteMap()
  // The second pass starts afresh: in the first, a root that has gone may have hidden a fault from one that stands.
  const laterVisits = new Visits()
  for (let pass = 1; pass <= MAX_PASSES; pass++) {
    let hasLostRoot = false
    for await (const steps of dag.walk(roots.list(), {
      ...options,
      visits: pass > 1 ? laterVisits : options.visits,
    })) {
      const missing = steps.filter(({ fault }) => fault?.problem === 'missing')
      const wasGone = ({ cid }: StoredStep): boolean => pass > 1 && gone.has(cid.multihash.bytes)
      const unsure = missing.filter((step) => !(roots.isMutable && wasGone(step)))
      const outdated = await outdatedAmong(unsure, roots, dag, options)
      hasLostRoot ||= outdated.size > 0
      const isNews = (step: StoredStep): boolean =>
        pass === 1 || options.visits.isNew(step.cid, step.depth) || wasGone(step)
      const news = steps.filter((step) => isNews(step) && !outdated.has(step))
      for (const { cid } of outdated) gone.set(cid.multihash.bytes)
      yield news
    }
    if (!hasLostRoot) return
  }
  throw new OperationFailedError(
    `Another process removes the pins and blocks of repo ${path} faster than they can be read. Try again.`,
  )
}

/** The root is asked first. A block that is still missing after that was missing while its root stood. */
async function outdatedAmong(
  missing: StoredStep[],
  roots: Roots,
  dag: StoredDag,
  { signal }: AbortOptions,
): Promise<Set<StoredStep>> {
  const stands = new Map<CID, boolean>()
  for (const { root } of missing) stands.set(root, stands.get(root) ?? (await roots.has(root)))
  const areBack = await dag.has(
    missing.map(({ cid }) => cid),
    { signal },
  )
  return new Set(missing.filter(({ root }, at) => !stands.get(root) || areBack[at]))
}
