import type { Content } from '@stowage/dag/internal'
import { CarStream, untilAborted } from '@stowage/dag/internal'
import { checkCall, kindOf } from '@stowage/datastore-core/internal'
import { InvalidParametersError, type Source } from '@stowage/interface-datastore'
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

/** Stores the blocks of every CAR, and only then pins the roots of all. */
export async function importCars(
  storage: BlockStorage,
  contents: Source<Content>,
  options: ImportOptions = {},
): Promise<Imported[]> {
  const { signal } = checkCall('importCar', options, {
    pin: 'any',
    hold: 'any',
    maxBlockSize: 'number',
    onProgress: 'function',
  })
  const isSource = Symbol.iterator in Object(contents) || Symbol.asyncIterator in Object(contents)
  if (!isSource || ArrayBuffer.isView(contents))
    throw new InvalidParametersError(`importCars takes a list of CARs, not ${kindOf(contents)}.`)
  const { maxBlockSize = MAX_BLOCK_BYTES } = options
  whole('maxBlockSize', maxBlockSize, 1)
  const sink = await BlockWriter.to(storage, options)
  try {
    const imported: Imported[] = []
    for await (const content of untilAborted(contents, signal)) {
      if (typeof content === 'string')
        throw new InvalidParametersError(
          "importCar takes a CAR's bytes, not its path. Pass a stream of the file.",
        )
      imported.push(await storeBlocks(new CarStream(content, maxBlockSize, signal), storage, sink, options))
    }

    await sink.drain()
    const roots = imported.flatMap((car) => car.roots)
    // A root may link to blocks that the repo had already.
    for (const root of roots)
      await options.hold?.add(root, { recursive: true, signal }).catch(unlessUndecodable)
    await sink.finish(roots)
    return imported
  } finally {
    await sink.end()
  }
}

async function storeBlocks(
  car: CarStream,
  { blocks: { formats } }: BlockStorage,
  sink: BlockWriter,
  { onProgress }: ImportOptions,
): Promise<Imported> {
  try {
    const roots = await car.roots()
    const progress = { blocks: 0, bytes: 0 }
    for await (const { cid, bytes } of car.blocks()) {
      if (!(await formats.check(cid, bytes)))
        throw new DamagedBlockError(`Block ${cid} in the CAR is damaged: its bytes have another hash.`)
      await sink.put(cid, bytes)
      progress.blocks++
      progress.bytes += bytes.length
      onProgress?.({ ...progress })
    }
    return { roots, ...progress }
  } finally {
    await car.close()
  }
}

/** A CAR that is not pinned may have blocks of any codec. Those are held, though their links are unknown. */
function unlessUndecodable(error: unknown): void {
  if ((error as BrokenDagError).problem !== 'undecodable') throw error
}
