import { isInline, toCid } from '@stowage/dag/internal'
import { checkCall, Mutex, quote } from '@stowage/datastore-core/internal'
import { type AbortOptions, NotFoundError } from '@stowage/interface-datastore'
import { BrokenDagError, type CidLike } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import type { BlockStorage } from '../block-storage.js'
import { BlockWriter, type StoreOptions } from '../block-writer.js'
import { PathConflictError } from '../errors.js'
import { FORMAT_OPTIONS, type FormatOptions, formatOf } from '../format.js'
import { type MetadataOptions, metadataOf } from '../metadata.js'
import { checkName } from '../names.js'
import type { Link } from '../node-format.js'
import { NodeWriter } from '../node-writer.js'
import { Nodes } from '../read/nodes.js'
import { type Path, parsePath } from '../read/path.js'
import { entriesOf, plainEntries, writeDirectory } from './entries.js'

export interface DirectoryOptions extends FormatOptions, MetadataOptions, AbortOptions {}

/** A directory that is being changed. Calls take effect in order, and nothing is stored before `save`. */
export interface Directory {
  /** The block has to be in the repo. Rejects with `PathConflictError` if the name is taken, unless it may overwrite. */
  add(name: string, cid: CidLike, options?: { overwrite?: boolean | undefined }): Promise<void>
  find(name: string): Promise<Link | undefined>
  /** Rejects with `NotFoundError` if there is no such entry. */
  remove(name: string): Promise<void>
  list(): AsyncIterable<Link>
  /** Stores it as a fresh import with the same options would. It pins the result unless `pin` is `false`. */
  save(options?: StoreOptions): Promise<CID>
}

export async function openDirectory(
  storage: BlockStorage,
  path: Path | undefined,
  options: DirectoryOptions = {},
): Promise<Directory> {
  const reading = checkCall('directory', options, { ...FORMAT_OPTIONS, mode: 'number', mtime: 'any' })
  const nodes = new Nodes(storage.blocks, reading)
  const found = path === undefined ? undefined : await nodes.nodeAt(parsePath(path), 'directory')
  const format = formatOf({ ...options, ...(found && formatLike(storage, found.cid, options)) })
  const { mode = found?.node.mode, mtime = found?.node.mtime } = options
  const metadata = metadataOf({ mode, mtime })
  const entries = found === undefined ? plainEntries() : entriesOf(found.cid, found.node, nodes.load)
  const mutex = new Mutex()
  const added = new Map<string, CID>()

  return {
    add: (name, given, { overwrite = false } = {}) =>
      mutex.run(async () => {
        if ((await entries.find(checkName(name))) !== undefined && overwrite !== true)
          throw new PathConflictError(
            `The directory already has ${quote(name)}. Pass { overwrite: true } to replace it.`,
          )
        const cid = toCid(given)
        await entries.set({ name, cid, dagSize: (await nodes.stat(cid)).dagSize })
        added.set(name, cid)
      }),
    find: (name) => mutex.run(async () => entries.find(checkName(name))),
    remove: (name) =>
      mutex.run(async () => {
        if ((await entries.find(checkName(name))) === undefined)
          throw new NotFoundError(`The directory has no ${quote(name)}.`)
        await entries.delete(name)
        added.delete(name)
      }),
    async *list() {
      yield* await mutex.run(async () => entries.entries())
    },
    save: (given = {}) =>
      mutex.run(async () => {
        checkCall('save', given, { pin: 'any', hold: 'any' })
        const sink = await BlockWriter.to(storage, given)
        try {
          const { cid } = await writeDirectory(entries, metadata, new NodeWriter(sink, format))
          if (given.hold !== undefined) {
            await sink.drain()
            // The entries, and the shards that have not changed, were stored by other calls.
            await given.hold.add(cid, { recursive: true, signal: given.signal })
            for (const entry of added.values()) await refuseGone(storage, cid, entry)
          }
          await sink.finish([cid])
          return cid
        } finally {
          await sink.end()
        }
      }),
  }
}

/** A hold takes a DAG as far as it is there, but an entry was there when it was added. */
async function refuseGone(storage: BlockStorage, root: CID, cid: CID): Promise<void> {
  if (await storage.blocks.has(cid, {})) return
  throw new BrokenDagError(
    `Cannot save ${root}`,
    { root, cid },
    'It has been removed since it was added. Store it again, with a hold.',
  )
}

/** A directory keeps its CID's version and hash, unless it is told others. */
export function formatLike(
  storage: Pick<BlockStorage, 'blocks'>,
  cid: CID,
  { cidVersion = cid.version, hash }: FormatOptions,
): FormatOptions {
  if (hash !== undefined) return {}
  // An identity CID would grow with the directory, past what can be pinned.
  if (isInline(cid)) return { cidVersion }
  return { cidVersion, hash: storage.blocks.formats.hasherOf(cid.multihash.code) }
}
