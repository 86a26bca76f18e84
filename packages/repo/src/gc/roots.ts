import { readMany } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import type { ByteMap } from '../dag/byte-map.js'
import { type Place, rootAt } from '../dag/dag.js'
import { Visits } from '../dag/visits.js'
import { BrokenDagError } from '../errors.js'
import { pagesOf } from '../map-items.js'
import type { OpenRepo } from '../open-repo.js'
import { heliaBlocks, heliaPins } from '../pins/helia-format.js'
import { parsed, ROOT_TYPES } from '../pins/pin-format.js'

export const MFS_ROOT = new Key('/local/filesroot')
/** Some versions of Helia's MFS have the second key. */
export const MFS_ROOTS = [MFS_ROOT, new Key('/locals/filesroot')]

export async function* kuboRoots({ book }: OpenRepo, options: AbortOptions): AsyncGenerator<Place[]> {
  for (const type of ROOT_TYPES)
    for await (const page of book.entries(type, options))
      yield page.map(({ cid }) => rootAt(cid, type === 'direct' ? 0 : Infinity))
}

export async function* heliaRoots({ datastore }: OpenRepo, options: AbortOptions): AsyncGenerator<Place[]> {
  for await (const page of pagesOf(heliaPins(datastore, options)))
    yield page.map(({ cid, depth }) => rootAt(cid, depth))
}

export async function mfsRootCids({ datastore }: OpenRepo, options: AbortOptions): Promise<CID[]> {
  const values = await readMany(datastore, MFS_ROOTS, options)
  return MFS_ROOTS.flatMap((key, at) => {
    const bytes = values[at]
    return bytes === undefined ? [] : parsed(key, () => CID.decode(bytes))
  })
}

async function* mfsRoots(repo: OpenRepo, options: AbortOptions): AsyncGenerator<Place[]> {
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
  return repo.keeper.walking('mark', markAll(repo, options))
}

/** The multihashes of all that the MFS root leads to. Rejects as `mark` does. */
export function mfsBlocks(repo: OpenRepo, { signal }: AbortOptions): Promise<ByteMap> {
  return markAll(repo, { kubo: false, helia: false, signal })
}

async function markAll(
  repo: OpenRepo,
  { kubo, helia = true, onMarked, signal }: MarkOptions,
): Promise<ByteMap> {
  const visits = new Visits()
  const options = { signal }
  const follow = async (roots: AsyncIterable<Place[]>, what: string, removal: string): Promise<void> => {
    const isPin = what !== 'the MFS root'
    for await (const steps of repo.dag.walk(roots, { signal, visits, checksLeaves: isPin })) {
      repo.assertOpen()
      // MFS may refer to data that was never fetched.
      const broken = steps.find(({ fault }) => fault && (isPin || fault.problem !== 'missing'))
      if (broken !== undefined) {
        throw new BrokenDagError(
          `No block was removed from repo ${repo.path}, because of ${what} ${broken.root}`,
          broken,
          `Put that block again, or remove ${removal}. verify() lists all damage.`,
        )
      }
      onMarked?.(visits.blocks.size)
    }
  }
  if (kubo) await follow(kuboRoots(repo, options), 'the pin', 'the pin')
  if (helia) await follow(heliaRoots(repo, options), "Helia's pin", 'the pin with Helia')
  // After the pins, which would otherwise pass over a block that MFS may lack and they may not.
  await follow(mfsRoots(repo, options), 'the MFS root', 'it from MFS')
  // Helia writes these as it goes, and the pin itself last.
  if (helia) for await (const multihash of heliaBlocks(repo.datastore, options)) visits.blocks.set(multihash)
  return visits.blocks
}
