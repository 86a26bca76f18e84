import type { BlockSink, BlockSource } from '@stowage/dag'
import { BlockReader, blocksIn } from '@stowage/dag/internal'
import { kindOf } from '@stowage/datastore-core/internal'
import type { Datastore } from '@stowage/interface-datastore'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'

/** Blocks by CID, such as a Helia blockstore or a few lines around a `Map`, or a store whose keys are multihashes. */
export type UnixFsBlocks = (BlockSource & Partial<BlockSink>) | Datastore

/** Where the blocks of files are. */
export interface BlockStorage {
  blocks: BlockReader
  /** Absent if they can only be read. */
  sink: BlockSink | undefined
  /** Only a repo has pins and holds. */
  repo: Repo | undefined
}

const hasMethods = (value: unknown, ...names: string[]): boolean =>
  names.every((name) => typeof (value as Record<string, unknown> | undefined)?.[name] === 'function')

export const isRepo = (given: unknown): given is Repo => hasMethods(given, 'hold', 'gc')

/** Any other `caller` only reads. */
export function storageOf(given: Repo | UnixFsBlocks, caller = 'unixfs'): BlockStorage {
  if (isRepo(given))
    return { blocks: new BlockReader(given.blocks, `repo ${given.path}`), sink: given.blocks, repo: given }
  // Nothing would be pinned, and the repo's next GC would take what was added.
  if (caller === 'unixfs' && hasMethods(given, 'deleteGarbage'))
    throw new InvalidParametersError(
      'unixfs takes a Repo itself, not its blocks, so that it can pin what it adds.',
    )
  if (given instanceof Map)
    throw new InvalidParametersError(
      'A Map takes two equal CIDs for different keys. Wrap it in { get, put, has }, with String(cid) as the key.',
    )
  if (!hasMethods(given, 'get', 'has'))
    throw new InvalidParametersError(
      `${caller} takes a Repo, or anything with get, put and has for blocks, not ${kindOf(given)}.`,
    )
  const source = hasMethods(given, 'queryKeys', 'getSize')
    ? blocksIn(given as Datastore)
    : (given as BlockSource)
  return {
    blocks: new BlockReader(source),
    sink: hasMethods(source, 'put') ? (source as BlockSource & BlockSink) : undefined,
    repo: undefined,
  }
}
