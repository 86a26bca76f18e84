import { ByteMap } from '@stowage/dag/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { isHeliaTag } from '../pins/helia-format.js'
import { tagNamesOf } from '../pins/tag-format.js'
import type { Evidence } from '../retention/kept-blocks.js'
import type { RootKind, RootSource } from '../retention/root-sources.js'
import { ROOT_SOURCES } from '../retention/root-sources.js'
import type { Damage } from './damage.js'

/** Gives a function that notes on each damaged block which pins and tags need it, and whether MFS does. */
export function rootFinder(repo: Evidence, options: AbortOptions): (found: Damage[]) => Promise<void> {
  // These roots have no link lists, so their DAGs are read, once, when the first damage is found.
  let walked: Promise<RootOf[]> | undefined
  return async (all) => {
    const found = all.filter(({ problem }) => problem !== 'unchecked')
    if (found.length === 0) return
    const cids = found.map(({ cid }) => cid)
    const pins = await repo.pinnedBlocks.pinsOf(cids, options)
    const names = await tagNamesOf(
      repo.datastore,
      pins.map(({ cid }) => cid),
    )
    for (const { cid, type, reached } of pins) {
      const name = names.get(String(cid))
      // Helia's roots are named below.
      if (type === 'tag' && name !== undefined && isHeliaTag(name)) continue
      for (const one of reached.map((at) => found[at] as Damage)) {
        if (type !== 'tag') one.pins.push(cid)
        else if (name !== undefined) one.tags = [...(one.tags ?? []), name]
      }
    }

    walked ??= Promise.all((['helia-pin', 'mfs'] as const).map((kind) => rootsByBlock(repo, kind, options)))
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

async function rootsByBlock(repo: Evidence, kind: RootKind, options: AbortOptions): Promise<RootOf> {
  const source = ROOT_SOURCES.find((source) => source.kind === kind) as RootSource
  const roots: CID[] = []
  const positions = new ByteMap()
  for await (const steps of repo.dag.walk(source.roots(repo, options), { ...options, checksLeaves: false })) {
    for (const { cid, root } of steps) {
      if (roots.at(-1) !== root) roots.push(root)
      positions.set(cid.multihash.bytes, roots.length - 1)
    }
  }
  return (cid) => roots[positions.get(cid.multihash.bytes) ?? -1]
}
