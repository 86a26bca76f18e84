import { NextToLast, parseShardFun, type Shard } from '@stowage/datastore-core'
import { withAdvice } from '@stowage/datastore-core/internal'
import { missingPathError, runOne } from '@stowage/disk/internal'
import { OpenFailedError } from '@stowage/interface-datastore'
import { asciiText } from './files/ascii-text.js'
import type { AtomicWriter } from './files/atomic-write.js'
import type { Folder } from './files/folder.js'

const MARKER = 'SHARDING'
/** js-ipfs stored the marker as an ordinary key. */
const JS_IPFS_MARKER = 'SHARDING.data'
export const STAGING = '.temp'
const DEFAULT_SHARD = new NextToLast(2)

const README = `This folder is a flatfs store, as Kubo and Stowage use for IPFS blocks.

A block's file is named for the block's multihash in upper-case base32, with ".data" added. It lies in the
subfolder named by the two characters before the last one of that name. SHARDING records this rule.

Change nothing here while a program has the store open. After adding or removing files by hand, delete
diskUsage.cache so that they are counted again.
`

export interface Marking {
  shard: Shard
  /** `false` if the folder still needs its marker. */
  marked: boolean
}

/** Finds how a folder is sharded, or is to be, without changing it. */
export async function inspectMarker(
  folder: Folder,
  wanted: Shard | undefined,
  readOnly: boolean,
): Promise<Marking> {
  const listing = await runOne(folder.disk, { op: 'list', path: folder.path })
  const { files = [], folders = [] } = listing ?? {}
  const name = [MARKER, JS_IPFS_MARKER].find((candidate) => files.includes(candidate))

  if (name === undefined) {
    const isEmpty = files.length === 0 && folders.every((name) => name === STAGING || name === 'lost+found')
    if (isEmpty && !readOnly) return { shard: wanted ?? DEFAULT_SHARD, marked: false }
    if (isEmpty) {
      throw withAdvice(
        new OpenFailedError(`There is no flatfs store at ${folder.path}. Check the path.`, {
          cause: missingPathError(folder.at(MARKER)),
        }),
        { kind: 'openForWriting', text: ', or open it without readOnly to make one.' },
      )
    }
    const advice = files.includes('CURRENT')
      ? 'It looks like a LevelDB: open it as one.'
      : `Choose an empty folder, or if the file was lost, write it again (usually ${DEFAULT_SHARD}).`
    throw new OpenFailedError(
      `${folder.path} has files but no ${MARKER} file, so it is not a flatfs store. ${advice}`,
    )
  }

  const file = await runOne(folder.disk, { op: 'read', path: folder.at(name) })
  let shard: Shard
  try {
    shard = parseShardFun(file === null ? '' : asciiText(file))
  } catch (cause) {
    throw new OpenFailedError(`${folder.at(name)} is damaged: ${(cause as Error).message}`, { cause })
  }
  if (wanted !== undefined && String(wanted) !== String(shard)) {
    throw new OpenFailedError(
      `The flatfs store at ${folder.path} is sharded by ${shard} on disk, but ${wanted} is configured. ` +
        'Open it with the function that is on disk.',
    )
  }
  return { shard, marked: name === MARKER }
}

/** The marker comes first: a folder with anything else in it and no marker is refused, by Go as well. */
export async function writeMarker(writer: AtomicWriter, shard: Shard): Promise<void> {
  await writer.write({ path: MARKER, bytes: Buffer.from(`${shard}\n`), mode: 0o666 })
  if (String(shard) === String(DEFAULT_SHARD))
    await writer.write({ path: '_README', bytes: Buffer.from(README), mode: 0o444 })
}
