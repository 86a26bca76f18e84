import type { Content } from '@stowage/dag/internal'
import { CarStream } from '@stowage/dag/internal'
import { checkCall } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { type BrokenDagError, DamagedBlockError } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import type { BlockStorage } from './block-storage.js'
import { BlockWriter, type StoreOptions } from './block-writer.js'
import { whole } from './format.js'
import { MAX_BLOCK_BYTES } from './limits.js'

export interface ImportOptions extends StoreOptions {
  /** The default is 2 MiB, the most that IPFS nodes exchange. */
  maxBlockSize?: number | undefined
  onProgress?: { method(progress: { blocks: number; bytes: number }): void }['method'] | undefined
}

export interface Imported {
  roots: CID[]
  blocks: number
  /** Of the blocks. */
  bytes: number
}

export async function importCar(
  storage: BlockStorage,
  content: Content,
  options: ImportOptions = {},
): Promise<Imported> {
  checkCall('importCar', options, {
    pin: 'any',
    hold: 'any',
    maxBlockSize: 'number',
    onProgress: 'function',
  })
  if (typeof content === 'string')
    throw new InvalidParametersError(
      "importCar takes a CAR's bytes, not its path. Pass a stream of the file.",
    )
  const { maxBlockSize = MAX_BLOCK_BYTES, onProgress } = options
  whole('maxBlockSize', maxBlockSize, 1)
  const sink = await BlockWriter.to(storage, options)
  const car = new CarStream(content, maxBlockSize, options.signal)
  try {
    const roots = await car.roots()
    const progress = { blocks: 0, bytes: 0 }
    for await (const { cid, bytes } of car.blocks()) {
      if (!(await storage.blocks.formats.check(cid, bytes)))
        throw new DamagedBlockError(`Block ${cid} in the CAR is damaged: its bytes have another hash.`)
      await sink.put(cid, bytes)
      progress.blocks++
      progress.bytes += bytes.length
      onProgress?.({ ...progress })
    }

    await sink.drain()
    // A root may link to blocks that the repo had already.
    for (const root of roots)
      await options.hold?.add(root, { recursive: true, signal: options.signal }).catch(unlessUndecodable)
    await sink.finish(roots)
    return { roots, ...progress }
  } finally {
    await Promise.all([sink.end(), car.close()])
  }
}

/** A CAR that is not pinned may have blocks of any codec. Those are held, though their links are unknown. */
function unlessUndecodable(error: unknown): void {
  if ((error as BrokenDagError).problem !== 'undecodable') throw error
}
