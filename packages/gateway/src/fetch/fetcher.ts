import type { BlockFormats } from '@stowage/dag'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Hold } from '@stowage/repo'
import { MAX_BLOCK_BYTES } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import { Download } from './download.js'
import type { SourceReport } from './errors.js'
import { type FetchTarget, LocalBlocks } from './local-blocks.js'
import type { Address, Settings } from './options.js'
import { SourceQueue } from './source-queue.js'

/** The steps of `fetchDag`, for a caller that does its own checking and pinning. */
export interface Fetcher {
  /** One block, checked against its CID, and not stored. */
  block(cid: CID): Promise<Uint8Array>
  /** Stores what `target` lacks of a DAG. It does not hash the raw leaves that are there already. */
  dag(root: CID, target: FetchTarget, hold: Hold | undefined): Promise<void>
}

interface FetcherOptions extends AbortOptions {
  formats: BlockFormats
  timeout: number
  maxBytes?: number | undefined
  /** Makes the error for a block that no source has given. */
  failure(cid: CID, reports: SourceReport[]): Error
}

export function fetcherFrom(addresses: Address[], options: FetcherOptions): Fetcher {
  const { formats, timeout, maxBytes = Infinity, signal, failure } = options
  const settings: Settings = { addresses, timeout, maxBytes, maxBlockSize: MAX_BLOCK_BYTES, signal }
  const sources = new SourceQueue(addresses)
  return {
    block: async (cid) =>
      (await sources.block(cid, formats, settings))?.bytes ?? Promise.reject(failure(cid, sources.reports())),
    dag: (root, target, hold) =>
      LocalBlocks.during(target, settings, { pin: false, hold }, async (local) => {
        const download = new Download(local, settings, { root, names: [] }, sources)
        const [missing] = await download.dag(root, 1)
        if (missing !== undefined) throw failure(missing, sources.reports())
      }),
  }
}
