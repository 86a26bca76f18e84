import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ByteMap } from '../dag/byte-map.js'
import type { OpenRepo } from '../lifecycle/open-repo.js'
import { heliaRoots, mfsRoots } from '../retention/root-sources.js'
import type { Damage } from './verify.js'

/** Gives a function that notes on each damaged block which pins need it, and whether MFS does. */
export function rootFinder(repo: OpenRepo, options: AbortOptions): (found: Damage[]) => Promise<void> {
  // These roots have no reach, so their DAGs are read, once, when the first damage is found.
  let walked: Promise<RootOf[]> | undefined
  return async (all) => {
    const found = all.filter(({ problem }) => problem !== 'unchecked')
    if (found.length === 0) return
    const cids = found.map(({ cid }) => cid)
    for await (const { cid, reached } of repo.pinnedBlocks.pinsOf(cids, options))
      for (const at of reached) found[at]?.pins.push(cid)

    walked ??= Promise.all([heliaRoots, mfsRoots].map((roots) => walk(repo, roots, options)))
    const [heliaPinOf, mfsRootOf] = (await walked) as [RootOf, RootOf]
    for (const one of found) {
      const pin = heliaPinOf(one.cid)
      if (pin !== undefined && !one.pins.some((other) => other.equals(pin))) one.pins.push(pin)
      if (mfsRootOf(one.cid) !== undefined) one.mfs = true
    }
  }
}

/** One root that leads to a block. */
type RootOf = (cid: CID) => CID | undefined

async function walk(repo: OpenRepo, source: typeof heliaRoots, options: AbortOptions): Promise<RootOf> {
  const roots: CID[] = []
  const positions = new ByteMap()
  for await (const steps of repo.dag.walk(source(repo, options), { ...options, checksLeaves: false })) {
    for (const { cid, root } of steps) {
      if (roots.at(-1) !== root) roots.push(root)
      positions.set(cid.multihash.bytes, roots.length - 1)
    }
  }
  return (cid) => roots[positions.get(cid.multihash.bytes) ?? -1]
}
