import { type Content, toCid } from '@stowage/dag/internal'
import { checkCall, checkOptions, hasCode, kindOf } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import { BrokenDagError, type CidLike, type Repo } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import { isRepo, storageOf } from '../block-storage.js'
import { WrongTypeError } from '../errors.js'
import type { Link } from '../node-format.js'
import type { Entry } from '../read/listing.js'
import { Nodes, type Stat } from '../read/nodes.js'
import { type ParsedPath, type Path, parsePath, showPath } from '../read/path.js'
import { bytesAt, CAT_OPTIONS, LS_OPTIONS, listAt, type RangeOptions } from '../read/ranges.js'
import { type Edit, EditQueue } from './edit-queue.js'
import {
  copy,
  type MfsCpOptions,
  type MfsMkdirOptions,
  type MfsRmOptions,
  makeDirectory,
  move,
  remove,
} from './edits.js'
import { kuboRoot, taggedRoot } from './root-store.js'
import { destinationOf, namesOf } from './tree-path.js'
import { TreeReader } from './tree-reader.js'
import { type MfsWriteOptions, write } from './write.js'

export interface MfsOptions {
  /** The tag that has the tree's root. Without one, the tree is Kubo's MFS. */
  tag?: string | undefined
}

/**
 * A tree of files that is changed by path. Each change is atomic, and durable when it resolves. A read sees one
 * version of the tree, which no GC removes before the read ends.
 */
export interface Mfs {
  /** Makes or replaces a file, or with `offset` changes part of it. It keeps its mode, and an mtime is renewed. */
  write(path: string, content: Content, options?: MfsWriteOptions): Promise<void>
  mkdir(path: string, options?: MfsMkdirOptions): Promise<void>
  /** `from` is a path in the tree, a CID or `/ipfs/CID/…`. If `to` ends with a slash, the copy goes into it. */
  cp(from: Path, to: string, options?: MfsCpOptions): Promise<void>
  /** Replaces a file at `to`, and moves into a directory there. */
  mv(from: string, to: string, options?: AbortOptions): Promise<void>
  rm(path: string, options?: MfsRmOptions): Promise<void>

  stat(path: string, options?: AbortOptions): Promise<Stat>
  /** With `stat: false`, it gives only the links, and reads no entry's block. */
  ls(path: string, options: RangeOptions & { stat: false }): AsyncIterable<Link>
  ls(path: string, options?: RangeOptions & { stat?: true | undefined }): AsyncIterable<Entry>
  cat(path: string, options?: RangeOptions): AsyncIterable<Uint8Array<ArrayBuffer>>

  /** The tree's CID now. */
  root(options?: AbortOptions): Promise<CID>
  /** Makes a directory in the repo the root, or without one empties the tree. The present root may be unreadable. */
  setRoot(cid?: CidLike, options?: AbortOptions): Promise<void>
}

export function mfs(repo: Repo, options: MfsOptions = {}): Mfs {
  if (!isRepo(repo)) throw new InvalidParametersError(`mfs takes a Repo, not ${kindOf(repo)}.`)
  checkOptions('the options of mfs', options, { tag: 'string' })
  const { tag } = options
  const store = tag === undefined ? kuboRoot(repo) : taggedRoot(repo, tag)
  const queue = new EditQueue(repo, store, tag)
  const reader = new TreeReader(repo, store)

  /** Runs an edit that brings in a DAG from outside the tree, which is held until the tree keeps it. */
  async function bringIn(
    path: ParsedPath,
    abort: AbortOptions,
    editOf: (source: Stat) => Edit,
  ): Promise<void> {
    const hold = repo.hold()
    try {
      const nodes = new Nodes(storageOf(repo).blocks, abort)
      const cid = await nodes.cidAt(path)
      await hold.add(cid, { recursive: true, ...abort }).catch((error) => {
        if (!(error instanceof BrokenDagError)) throw error
        // The caller has made no hold, so the error speaks of the tree.
        const fault = { problem: error.problem, cause: error.cause }
        throw new BrokenDagError(
          `Nothing was changed, because ${store.label} cannot take ${cid}`,
          { root: cid, cid: error.cid, fault },
          'Put that block again first.',
        )
      })
      await queue.run(editOf(await nodes.stat(cid)), abort)
    } finally {
      hold.release()
    }
  }

  async function* ls(path: string, options: RangeOptions = {}): AsyncGenerator<Link> {
    yield* reader.read(path, checkCall('ls', options, LS_OPTIONS), (nodes, at) => listAt(nodes, at, options))
  }

  return {
    write: (path, content, options = {}) => write(repo, queue, path, content, options, tag === undefined),
    async mkdir(path, options = {}) {
      const types = {
        parents: 'boolean',
        mode: 'number',
        mtime: 'any',
        cidVersion: 'number',
        hash: 'any',
      } as const
      const abort = checkCall('mkdir', options, types)
      const names = namesOf(path)
      await queue.run((draft) => makeDirectory(draft, names, options), abort)
    },
    async cp(from, to, options = {}) {
      const abort = checkCall('cp', options, { parents: 'boolean', overwrite: 'boolean' })
      const outside = outsidePath(from)
      if (outside === undefined) {
        const source = namesOf(from as string)
        const names = destinationOf(to, source.at(-1))
        return await queue.run(
          async (draft) => copy(draft, await draft.targetAt(source), names, options),
          abort,
        )
      }
      const names = destinationOf(to, outside.names.at(-1) ?? String(outside.root))
      await bringIn(outside, abort, (source) => {
        if (source.type === 'other')
          throw new WrongTypeError(`${showPath(outside)} is not UnixFS, so no tree can hold it.`)
        return (draft) => copy(draft, source, names, options)
      })
    },
    async mv(from, to, options = {}) {
      const abort = checkCall('mv', options)
      const source = namesOf(from)
      if (source.length === 0) throw new InvalidParametersError('The root of a tree cannot be moved.')
      const names = destinationOf(to, source.at(-1))
      await queue.run((draft) => move(draft, source, names), abort)
    },
    async rm(path, options = {}) {
      const abort = checkCall('rm', options, { recursive: 'boolean', force: 'boolean' })
      const names = namesOf(path)
      if (names.length === 0) throw new InvalidParametersError('The root of a tree cannot be removed.')
      await queue.run((draft) => remove(draft, names, options), abort)
    },

    stat: async (path, options = {}) => await reader.stat(path, checkCall('stat', options)),
    ls: ls as Mfs['ls'],
    async *cat(path, options = {}) {
      yield* reader.read(path, checkCall('cat', options, CAT_OPTIONS), (nodes, at) =>
        bytesAt(nodes, at, options),
      )
    },

    root: async (options = {}) => await reader.root(checkCall('root', options)),
    async setRoot(given, options = {}) {
      const abort = checkCall('setRoot', options)
      if (given === undefined) return await queue.run(async (draft) => draft.setRoot(undefined), abort)
      await bringIn({ root: toCid(given), names: [] }, abort, ({ cid, type }) => {
        if (type !== 'directory')
          throw new WrongTypeError(`${cid} is not a directory, so it cannot be a tree's root.`)
        return async (draft) => draft.setRoot(cid)
      })
    },
  }
}

/** `undefined` for a path in the tree. As in Kubo, `/ipfs/…` is one of those unless a CID follows. */
export function outsidePath(from: Path): ParsedPath | undefined {
  if (typeof from === 'string' && from.startsWith('/') && !/^\/ip(fs|ld)\//.test(from)) return undefined
  try {
    return parsePath(from)
  } catch (error) {
    if (typeof from === 'string' && hasCode(error, 'ERR_INVALID_CID')) return undefined
    throw error
  }
}
