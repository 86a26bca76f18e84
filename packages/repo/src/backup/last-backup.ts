// What the last finished backup has left on record, and whether its folder still agrees with that.
import { join } from 'node:path'
import { quote } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { MoveFailedError } from '../errors.js'
import { BACKUP_RECORD } from '../files/backup-names.js'
import { exists } from '../files/paths.js'
import { hasAdditions, isHousekeepingFile, refuseAddedEntries, stampOfStore } from './additions.js'
import { BlockGraph } from './block-graph.js'
import { contentOf, listFiles, topOf } from './file-list.js'
import type { Contents } from './next-files.js'
import { readPages, writePages } from './page-file.js'

/** The files of a record. */
export const [SUMMARY, GRAPH, FINGERPRINTS] = ['summary', 'blocks', 'entries']

export interface Summary {
  format: 1
  blocks: number
  /** What `stampOfStore` gave. */
  datastore: string
  /** Whether the source's datastore showed that it had ever had a pin. */
  hadPins: boolean
  /** From the generation record of the source's datastore, if it had one. */
  datastoreId?: string | undefined
  /** Each path with what `contentOf` gave. */
  files: Array<[string, string]>
}

export interface LastBackup {
  folder: string
  summary: Summary | undefined
  /** `undefined` if its file is lost. */
  graph: BlockGraph | undefined
  /** As they are in the folder now. */
  files: Contents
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
    summary !== undefined && summary.datastore !== (await stampOfStore(join(folder, 'datastore')))
  if (wasOpened) await refuseAddedEntries(folder, join(record, FINGERPRINTS), options)
  const files: Contents = new Map()
  const given = new Map(summary?.files)
  for (const [path, file] of await listFiles(
    folder,
    new Set(['blocks', 'datastore'].map((name) => join(folder, name))),
  )) {
    const content = await contentOf(join(folder, path), file, options)
    files.set(path, { ...file, content })
    if (file.kind !== 'folder' && given.get(path) !== content && !isHousekeepingFile(topOf(path)))
      throw hasAdditions(folder, `a new or changed file ${quote(path, 300)}`)
  }
  const graph =
    summary === undefined ? new BlockGraph() : await BlockGraph.read(join(record, GRAPH), summary.blocks)
  return { folder, summary, graph, files }
}
