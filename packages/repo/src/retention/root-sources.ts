import { pagesOf, readMany } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { cidOf, setAsideKeyOf } from '../block-keys.js'
import { rootAt, type WalkItem } from '../blocks/stored-dag.js'
import type { ByteMap } from '../dag/byte-map.js'
import { Visits } from '../dag/visits.js'
import { BrokenDagError } from '../errors.js'
import type { OpenRepo } from '../lifecycle/open-repo.js'
import { heliaBlocks, heliaPins } from '../pins/helia-format.js'
import { parsed, ROOT_TYPES } from '../pins/pin-format.js'
import { MFS_ROOTS } from '../pins/root-keys.js'

export async function* kuboRoots({ book }: OpenRepo, options: AbortOptions): AsyncGenerator<WalkItem[]> {
  for (const type of ROOT_TYPES)
    for await (const page of book.entries(type, options))
      yield page.map(({ cid }) => rootAt(cid, type === 'direct' ? 0 : Infinity))
}

export async function* heliaRoots(
  { datastore }: OpenRepo,
  options: AbortOptions,
): AsyncGenerator<WalkItem[]> {
  for await (const page of pagesOf(heliaPins(datastore, options)))
    yield page.map(({ cid, depth }) => rootAt(cid, depth))
}

/** The single blocks that Helia has noted as pinned. It writes these as it goes, and the pin itself last. */
export async function* heliaBlockRoots(
  { datastore }: OpenRepo,
  options: AbortOptions,
): AsyncGenerator<WalkItem[]> {
  for await (const page of pagesOf(heliaBlocks(datastore, options)))
    yield page.flatMap((multihash) => cidOf(Key.fromBinary(multihash)) ?? []).map((cid) => rootAt(cid, 0))
}

export async function mfsRootCids({ datastore }: OpenRepo, options: AbortOptions): Promise<CID[]> {
  const values = await readMany(datastore, MFS_ROOTS, options)
  return MFS_ROOTS.flatMap((key, at) => {
    const bytes = values[at]
    return bytes === undefined ? [] : parsed(key, () => CID.decode(bytes))
  })
}

export async function* mfsRoots(repo: OpenRepo, options: AbortOptions): AsyncGenerator<WalkItem[]> {
  yield (await mfsRootCids(repo, options)).map((cid) => rootAt(cid))
}

interface MarkOptions extends AbortOptions {
  /** With `false`, Kubo's pins are left to the caller. */
  kubo: boolean
  /** The same for Helia's. */
  helia?: boolean
  onMarked?(count: number): void
}

/** The multihashes of all that has to be kept. Rejects if a fault could hide any of it. */
export function mark(repo: OpenRepo, options: MarkOptions): Promise<ByteMap> {
  return repo.barrier.walking('mark', markAll(repo, options))
}

/** The multihashes of all that the MFS root leads to. Rejects as `mark` does. */
export function mfsBlocks(repo: OpenRepo, { signal }: AbortOptions): Promise<ByteMap> {
  return mark(repo, { kubo: false, helia: false, signal })
}

async function markAll(
  repo: OpenRepo,
  { kubo, helia = true, onMarked, signal }: MarkOptions,
): Promise<ByteMap> {
  const visits = new Visits()
  const options = { signal }
  const follow = async (roots: AsyncIterable<WalkItem[]>, what: string, removal: string): Promise<void> => {
    const isPin = what !== 'the MFS root'
    for await (const steps of repo.dag.walk(roots, { signal, visits, checksLeaves: isPin })) {
      repo.assertOpen()
      for (const step of steps) {
        if (step.fault === undefined) continue
        let advice = `Put that block again, or remove ${removal}.`
        if (!isPin && step.fault.problem === 'missing') {
          const key = setAsideKeyOf(step.cid)
          if (step.cid === step.root) advice = 'Put that block again, or set another MFS root.'
          else if (await repo.resources.isSetAside(key, options))
            advice = `It was set aside, and may have had links. ${advice} To give up what it led to, delete damaged${key}.`
          // MFS may refer to data that was never fetched.
          else continue
        }
        throw new BrokenDagError(
          `No block was removed from repo ${repo.path}, because of ${what} ${step.root}`,
          step,
          `${advice} verify() lists all damage.`,
        )
      }
      onMarked?.(visits.blocks.size)
    }
  }
  await repo.generation.assertCurrent(options)
  if (kubo) await follow(kuboRoots(repo, options), 'the pin', 'the pin')
  if (helia) await follow(heliaRoots(repo, options), "Helia's pin", 'the pin with Helia')
  // After the pins, which would otherwise pass over a block that MFS may lack and they may not.
  await follow(mfsRoots(repo, options), 'the MFS root', 'it from MFS')
  if (helia) for await (const multihash of heliaBlocks(repo.datastore, options)) visits.blocks.set(multihash)
  return visits.blocks
}
