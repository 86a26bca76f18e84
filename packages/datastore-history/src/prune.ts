import type { Write } from '@stowage/datastore-core'
import { boundsOf, inGroups, mapConcurrently } from '@stowage/datastore-core/internal'
import { type AbortOptions, byKeyDescending, type KeyRange } from '@stowage/interface-datastore'
import {
  headIn,
  headKey,
  headsBetween,
  type Link,
  linkIn,
  linkKey,
  linksBetween,
  linksUpTo,
} from './format.js'
import type { VersionStore } from './version-store.js'

const WRITES_AT_ONCE = 250

export interface PruneOptions extends AbortOptions {
  /** How many versions of each key stay on each branch, from 1. A delete counts as one. The default is all. */
  keep?: number | undefined
  /** Where the newest version is a delete, removes the key from that branch as if it had never been. */
  dropDeleted?: boolean | undefined
}

/** Resolves to the number of versions that it has removed. */
export async function prune(
  versionStore: VersionStore,
  { keep, dropDeleted, signal }: PruneOptions,
): Promise<number> {
  const everything = boundsOf({})
  let removed =
    keep === undefined ? 0 : await shorten(versionStore, linksBetween(everything), keep, { signal })
  if (!dropDeleted) return removed

  const heads = versionStore.store.query({ range: headsBetween(everything) }, { signal })
  for await (const group of inGroups(heads, (pair) => pair, signal ?? new AbortController().signal)) {
    const deleted = group.map(({ key, value }) => headIn(key, value)).filter(({ kind }) => kind === 'd')
    for (const count of await mapConcurrently(deleted, (head) => drop(versionStore, head, { signal })))
      removed += count
  }
  return removed
}

/**
 * Goes through each chain from its oldest link, which becomes the marker of pruning. So wherever this stops, a read
 * of a past time finds the right version or the marker, and never an older version.
 */
async function shorten(
  versionStore: VersionStore,
  range: KeyRange,
  keep: number,
  options: AbortOptions,
): Promise<number> {
  const writes: Write[] = []
  let removed = 0
  let chain = { id: '', newest: [] as Link[], isMarked: false }
  for await (const key of versionStore.store.queryKeys({ range, orders: [byKeyDescending] }, options)) {
    const link = linkIn(key)
    if (link.chain !== chain.id) chain = { id: link.chain, newest: [], isMarked: link.kind === 'x' }
    if (link.kind === 'x' || chain.newest.push(link) <= keep) continue
    const oldest = chain.newest.shift() as Link
    writes.push({ key: linkKey(oldest), value: null })
    if (!chain.isMarked) writes.push({ key: linkKey({ ...oldest, kind: 'x' }), value: new Uint8Array() })
    chain.isMarked = true
    removed++
    if (writes.length >= WRITES_AT_ONCE) await versionStore.commit(writes.splice(0))
  }
  if (writes.length > 0) await versionStore.commit(writes)
  return removed
}

async function drop(versionStore: VersionStore, head: Link, options: AbortOptions): Promise<number> {
  const range = linksUpTo(head.chain, head.version)
  const removed = await shorten(versionStore, range, 1, options)
  return await versionStore.order.run([headKey(head.chain)], async () => {
    const [now] = await versionStore.heads([head.chain], options)
    if (now?.version !== head.version) return removed
    const keys = [headKey(head.chain)]
    for await (const key of versionStore.store.queryKeys({ range }, options)) keys.push(key)
    await versionStore.commit(keys.map((key) => ({ key, value: null })))
    return removed + 1
  })
}
