import { ByteMap } from '@stowage/dag/internal'
import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Damage, Repo, VerifyOptions } from '@stowage/repo'
import { kuboRoot } from '@stowage/unixfs/internal'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'
import { Download } from './download.js'
import type { SourceReport } from './errors.js'
import { LocalBlocks } from './local-blocks.js'
import { type SourceOptions, settingsOf } from './options.js'

export interface RepairOptions extends SourceOptions, Pick<VerifyOptions, 'setAside'> {
  /** The progress of each `verify`. */
  onVerify?: VerifyOptions['onProgress'] | undefined
}

export interface Repaired {
  /** The blocks that were replaced or added, and their bytes. */
  blocks: number
  bytes: number
  /** The damaged blocks that no root was known to keep. They have been deleted, or set aside. */
  removed: CID[]
  /** What `verify` still finds. The repo is whole if this is empty. */
  damage: Damage[]
  sources: SourceReport[]
}

/**
 * Verifies a repo, and replaces the damaged and missing blocks of all its roots from trustless gateways. It resolves
 * even if no source gives some block, so look at `damage`.
 */
export async function repairRepo(repo: Repo, options: RepairOptions): Promise<Repaired> {
  const settings = settingsOf('repairRepo', repo, options, { setAside: 'boolean', onVerify: 'function' })
  const abort = { signal: settings.signal }
  return await LocalBlocks.during(repo, settings, { pin: false }, async (local) => {
    const download = new Download(local, settings)
    const removed: CID[] = []
    /** The multihashes of the blocks that have been dealt with, so that each pass has less to do. */
    const handled = new ByteMap()
    const isOpen = ({ cid }: Damage): boolean => !handled.has(cid.multihash.bytes)

    async function replace(faults: Damage[]): Promise<void> {
      for (const { cid } of faults) handled.set(cid.multihash.bytes)
      // Whole DAGs first: a CAR of one may bring many of the blocks at once.
      for (const root of await wholeDagsOf(repo, faults, abort)) download.wanted.addRoot(root)
      await download.complete()
      // A raw CID has no links. A direct pin, a partial tag or a pin of Helia's need not keep what the block leads to.
      for (const { cid, mfs } of faults) download.wanted.addRoot(mfs ? cid : CID.createV1(RAW, cid.multihash))
      await download.complete()
      await local.drain()
    }

    // A block that is back may show more faults beneath it, so only a verify with nothing left to do is the last.
    for (;;) {
      const { damage, doubt } = await verified(repo, {
        ...abort,
        setAside: options.setAside,
        onProgress: options.onVerify,
      })
      const before = local.added.blocks + removed.length
      const faults = damage.filter(({ problem }) => problem !== 'unchecked' && problem !== 'undecodable')
      for (const { cid, problem } of faults) if (problem !== 'missing') local.noteDamaged(cid)
      await replace(faults.filter((fault) => isNeeded(fault) && isOpen(fault)))

      const spare = faults.filter((fault) => fault.problem === 'damaged' && !isNeeded(fault) && isOpen(fault))
      for (const { cid, setAside } of spare) if (setAside) removed.push(cid)
      // While a root has a fault, a block that seems spare may lie beneath that.
      if (doubt === undefined && !damage.some(isNeeded)) {
        const stored = spare.filter(({ setAside }) => !setAside)
        const stillDamaged: CID[] = []
        for (const { cid } of stored)
          if (await isDamaged(repo, cid, abort)) stillDamaged.push(cid)
          else handled.set(cid.multihash.bytes)
        const deleted = new Set(await deleteGarbage(repo, stillDamaged, abort))
        for (const cid of deleted) removed.push(cid)
        // Someone has put a block again, or removed it, so this list of damage is out of date.
        if (stillDamaged.length < stored.length) continue
        await replace(stored.filter(({ cid }) => !deleted.has(cid)))
      }

      if (local.added.blocks + removed.length > before) continue
      if (doubt !== undefined) throw doubt
      return { ...local.added, removed, damage, sources: download.reports() }
    }
  })
}

const isNeeded = ({ problem, pins, tags, mfs }: Damage): boolean =>
  problem === 'missing' || pins.length > 0 || tags !== undefined || mfs === true

/** While the pins are in doubt, the known ones are still worth repairing. */
async function verified(repo: Repo, options: VerifyOptions): Promise<{ damage: Damage[]; doubt?: unknown }> {
  const damage: Damage[] = []
  try {
    for await (const found of repo.verify(options)) damage.push(found)
    return { damage }
  } catch (error) {
    if (!hasCode(error, 'ERR_UNKNOWN_ROOTS')) throw error
    return { damage, doubt: error }
  }
}

/** Those of the faults' roots that are known to keep all that they lead to. */
async function wholeDagsOf(repo: Repo, faults: Damage[], options: AbortOptions): Promise<CID[]> {
  const roots: CID[] = []
  const pins = new Map(faults.flatMap(({ pins }) => pins.map((cid) => [String(cid), cid] as const)))
  for (const cid of pins.values())
    for await (const pin of repo.pins.ls({ ...options, cid, type: 'recursive' })) roots.push(pin.cid)
  for (const name of new Set(faults.flatMap(({ tags = [] }) => tags))) {
    const tag = await unlessMissing(repo.tags.get(name, options))
    if (tag !== undefined && !tag.partial) roots.push(tag.cid)
  }
  const mfsRoot = faults.some(({ mfs }) => mfs) ? (await kuboRoot(repo).read(options)).cid : undefined
  return mfsRoot === undefined ? roots : [...roots, mfsRoot]
}

/** A verify may take hours, and a block that has been put again meanwhile is not to be deleted. */
async function isDamaged({ blocks }: Repo, cid: CID, options: AbortOptions): Promise<boolean> {
  try {
    const bytes = await unlessMissing(blocks.get(cid, options))
    return bytes !== undefined && (await blocks.formats.matches(cid, bytes)) === false
  } catch (error) {
    if (!hasCode(error, 'ERR_DAMAGED_BLOCK')) throw error
    return true
  }
}

/** Resolves to the blocks that are gone. `verify` does not name every root, so the repo may keep some, or all. */
async function deleteGarbage(repo: Repo, cids: CID[], options: AbortOptions): Promise<CID[]> {
  try {
    return cids.length === 0 ? [] : await repo.blocks.deleteGarbage(cids, options)
  } catch (error) {
    if (!hasCode(error, 'ERR_BROKEN_DAG')) throw error
    return []
  }
}
