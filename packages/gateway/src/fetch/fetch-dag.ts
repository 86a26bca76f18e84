import { BlockReader } from '@stowage/dag/internal'
import type { Repo } from '@stowage/repo'
import type { AddOptions, Path } from '@stowage/unixfs'
import { Nodes, parsePath, showPath } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import { Download } from './download.js'
import { FetchFailedError } from './errors.js'
import { LocalBlocks } from './local-blocks.js'
import { type SourceOptions, settingsOf } from './options.js'

const MAX_LISTED = 100

export interface FetchOptions extends SourceOptions, Pick<AddOptions, 'pin' | 'hold'> {}

export interface Fetched {
  /** What the path leads to. */
  cid: CID
  /** The blocks that were new to the repo, and their bytes. */
  blocks: number
  bytes: number
}

/**
 * Gets what the repo lacks of a DAG, or of the part under a path, from trustless gateways, and pins it. It rejects with
 * `FetchFailedError` if no source gives some block. A later call goes on from the blocks that have come.
 */
export async function fetchDag(repo: Repo, path: Path, options: FetchOptions): Promise<Fetched> {
  const settings = settingsOf('fetchDag', repo, options, { pin: 'any', hold: 'any' })
  const parsed = parsePath(path)
  return await LocalBlocks.during(repo, settings, options, async (local) => {
    const download = new Download(local, settings, parsed)
    const { formats } = local
    const failure = (missing: CID[], count: number): Error =>
      new FetchFailedError(showPath(parsed), missing, count, download.reports())

    // The path is followed here, through checked blocks, so no source has a say in where it leads.
    async function get(cid: CID): Promise<Uint8Array> {
      const found = await local.find(cid)
      if (found !== undefined && (await formats.check(cid, found))) return found
      return (await download.blockOnPath(cid)) ?? Promise.reject(failure([cid], 1))
    }
    const alongPath = new BlockReader({ formats, get, has: (cid) => repo.blocks.has(cid) })
    const cid = await new Nodes(alongPath, settings).cidAt(parsed)

    const missing = await download.dag(cid, MAX_LISTED)
    if (missing.length > 0) throw failure(missing, download.lost.length)
    await local.finish(cid)
    return { cid, ...local.added }
  })
}
