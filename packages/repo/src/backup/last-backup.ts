// What the last finished backup has left on record, and whether its folder still agrees with that.
import { join } from 'node:path'
import { cidOf } from '@stowage/dag/internal'
import { pagesOf, quote } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, supports } from '@stowage/interface-datastore'
import { equals } from 'multiformats/bytes'
import { MoveFailedError } from '../errors.js'
import { BACKUP_RECORD } from '../files/backup-names.js'
import { exists } from '../files/paths.js'
import { folderWithStrays } from '../moving/convert-checks.js'
import {
  EMPTY_DIRECTORY,
  hasAdditions,
  isHousekeepingFile,
  refuseAddedEntries,
  stampOfDatastore,
} from './additions.js'
import { BlockGraph, State } from './block-graph.js'
import { contentOf, listFiles, topOf } from './file-list.js'
import type { Contents } from './next-files.js'
import { readPages, writePages } from './page-file.js'

/** The files of a record. */
export const [SUMMARY, GRAPH, FINGERPRINTS] = ['summary', 'blocks', 'entries']

export interface Summary {
  format: 1
  blocks: number
  /** What `stampOfDatastore` gave. */
  datastore: string
  /** Whether the source's datastore showed that it had ever had a pin. */
  hadPins: boolean
  /** Each path with what `contentOf` gave. */
  files: Array<[string, string]>
}

export interface LastBackup {
  summary: Summary | undefined
  /** `undefined` if its file is lost. */
  graph: BlockGraph | undefined
  /** As they are in the folder now. */
  files: Contents
  wasOpened: boolean
}

export const writeSummary = (record: string, summary: Summary): Promise<void> =>
  writePages(join(record, SUMMARY), [Buffer.from(JSON.stringify(summary))])

/** Rejects if the backup's datastore, or one of the files that came from the source, has more than it was given. */
export async function readLastBackup(folder: string, options: AbortOptions): Promise<LastBackup> {
  const record = join(folder, BACKUP_RECORD)
  let summary: Summary | undefined
  const isSound = await readPages(join(record, SUMMARY), (page) => {
    summary = JSON.parse(String(page))
  })
  if (isSound ? summary?.format !== 1 : await exists(join(folder, 'datastore')))
    throw new MoveFailedError(
      `The record of the backup in ${folder} is damaged, or is a later release's. Choose another folder, or remove this one.`,
    )

  const wasOpened =
    summary !== undefined && summary.datastore !== (await stampOfDatastore(join(folder, 'datastore')))
  if (wasOpened) await refuseAddedEntries(folder, join(record, FINGERPRINTS), options)
  const files: Contents = new Map()
  const given = new Map(summary?.files)
  for (const [path, file] of await listFiles(
    folder,
    new Set(['blocks', 'datastore'].map((name) => join(folder, name))),
  )) {
    const content = await contentOf(join(folder, path), file, options)
    files.set(path, { mode: file.mode, content })
    if (file.kind !== 'folder' && given.get(path) !== content && !isHousekeepingFile(topOf(path)))
      throw hasAdditions(folder, `a new or changed file ${quote(path, 300)}`)
  }
  const graph =
    summary === undefined ? new BlockGraph() : await BlockGraph.read(join(record, GRAPH), summary.blocks)
  return { summary, graph, files, wasOpened }
}

/**
 * Gives a graph that agrees with the backup's store. A block that the record lacks is somebody else's, unless a run that
 * did not finish may have left it.
 */
export async function graphOfStore(
  folder: string,
  blocks: Datastore,
  { graph: recorded, wasOpened }: LastBackup,
  wasCutOff: boolean,
  options: AbortOptions,
): Promise<BlockGraph> {
  const graph = recorded ?? new BlockGraph()
  // The count of flatfs comes from a cache, which does not know of files that were removed by hand.
  if (!wasOpened && !wasCutOff && supports(blocks, 'quickCount') && folderWithStrays(blocks) === undefined)
    if ((await blocks.quickCount(options)).entries === graph.count(State.stored)) return graph

  for await (const keys of pagesOf(blocks.queryKeys({}, options), 1000)) {
    for (const key of keys) {
      const cid = cidOf(key)
      if (cid === undefined) continue
      const block = graph.add(cid.multihash.bytes)
      graph.need(block)
      if (graph.stateOf(block) === State.stored) continue
      if (recorded && !wasCutOff && !equals(cid.multihash.bytes, EMPTY_DIRECTORY.multihash.bytes))
        throw hasAdditions(folder, `a new block ${cid}`)
      graph.setState(block, State.unchecked)
    }
  }
  for (let block = 0; block < graph.size; block++)
    if (!graph.isNeeded(block) && graph.isInStore(block)) graph.setState(block, State.absent)
  return graph
}
