import { randomUUID } from 'node:crypto'
import type { BigIntStats } from 'node:fs'
import { chmod, type FileHandle, lstat, lutimes, mkdir, open, rename, rm, symlink } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { awaitedLater, mapAhead } from '@stowage/dag/internal'
import { hasCode, printable, unlessMissing, withAdvice } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { PathConflictError, WrongTypeError } from '../errors.js'
import { checkDepth } from '../limits.js'
import type { Metadata, Mtime } from '../metadata.js'
import { isPlainName } from '../names.js'
import { invalid, type Link, misleadingName, type Node } from '../node-format.js'
import { fileBytes } from '../read/file-bytes.js'
import { linksIn } from '../read/listing.js'
import { type LoadNode, typeOf } from '../read/nodes.js'
import { onDisk } from './on-disk.js'
import { absolutePath, systemPath } from './paths.js'

const ENTRIES_AT_ONCE = 8
/** What Windows reads as a separator, a stream, a device or another name. */
const NOT_ON_WINDOWS = /[\\:\p{Surrogate}]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/iu

export interface WriteOptions extends AbortOptions {
  /** How many times the entries and bytes in its blocks a DAG may stand for, by repeating them. The default is 100. */
  maxExpansion?: number | undefined
  /** Replaces files and symlinks that are in the way. A folder is never replaced. */
  overwrite?: boolean | undefined
  /** `bytes` counts all files so far. */
  onProgress?: { method(progress: { path: string; bytes: number }): void }['method'] | undefined
  /** Is called once for each block that is used unchecked, because its hash function is unknown. */
  onUnchecked?: { method(cid: CID): void }['method'] | undefined
}

/**
 * Writes a DAG to disk. Nothing lands outside the target: each name is one plain segment, a folder is entered only
 * if it is a real one, no folder is ever removed, and a file is only ever made new.
 */
export class TreeWriter {
  readonly #load: LoadNode
  readonly #options: WriteOptions
  #bytes = 0

  constructor(load: LoadNode, options: WriteOptions) {
    this.#load = load
    this.#options = options
  }

  async write(cid: CID, given: string): Promise<void> {
    // `join` drops a `..` or a last slash that the system would take through a symlink, so neither may stay.
    const target = absolutePath(given)
    await onDisk('make', dirname(target), mkdir(systemPath(dirname(target)), { recursive: true }))
    await (await this.#entry(cid, target, 0))?.()
  }

  /** Writes a file or a symlink. For a directory it gives the work to do, so that those go one at a time. */
  async #entry(cid: CID, path: string, depth: number): Promise<(() => Promise<void>) | undefined> {
    const node = await this.#load(cid)
    if (node === undefined)
      throw new WrongTypeError(printable(`Cannot write ${path}: its block ${cid} is not UnixFS.`))
    if (typeOf(node) === 'directory')
      return () => onDisk('write', path, this.#directory(cid, node, path, depth))
    const make = (at: string): Promise<void> =>
      node.kind === 'SYMLINK' ? this.#symlink(cid, node, at) : this.#file(cid, node, at, path)
    await onDisk('write', path, this.#options.overwrite ? replace(path, make) : unlessTaken(path, make(path)))
    return undefined
  }

  async #directory(cid: CID, node: Node, path: string, depth: number): Promise<void> {
    checkDepth(depth, () => `The directory ${cid}`)
    const { overwrite } = this.#options
    const existing = await unlessMissing(lstat(systemPath(path)))
    if (!existing?.isDirectory()) {
      if (existing !== undefined && overwrite) {
        // The folder could not be whole before the file had gone.
        if (!existing.isSymbolicLink()) throw inTheWay('file', path)
        await rm(systemPath(path))
      }
      await unlessTaken(path, mkdir(systemPath(path), node.mode === undefined ? 0o777 : 0o700))
    }

    const writeEntry = async (link: Link) => {
      if (!isPlainName(link.name) || (process.platform === 'win32' && NOT_ON_WINDOWS.test(link.name)))
        throw misleadingName(cid, link.name)
      return await this.#entry(link.cid, join(path, link.name), depth + 1)
    }
    for await (const enter of mapAhead(linksIn(this.#load, { cid, node }), ENTRIES_AT_ONCE, writeEntry))
      await enter?.()
    if (overwrite || !existing?.isDirectory()) await applyMetadata(path, node)
  }

  async #file(cid: CID, node: Node, at: string, path: string): Promise<void> {
    const file = await open(systemPath(at), 'wx', node.mode === undefined ? 0o666 : 0o600)
    const made = awaitedLater(file.stat({ bigint: true }))
    try {
      for await (const bytes of fileBytes(this.#load, { cid, node })) {
        await file.writeFile(bytes)
        this.#bytes += bytes.length
        this.#options.onProgress?.({ path, bytes: this.#bytes })
      }
      if (node.mode !== undefined) await file.chmod(node.mode & 0o777)
      if (node.mtime !== undefined) await file.utimes(new Date(), timeOf(node.mtime))
      await file.close()
    } catch (error) {
      await Promise.allSettled([discard(file, made, at)])
      throw error
    }
  }

  async #symlink(cid: CID, { data, mtime }: Node, at: string): Promise<void> {
    if (!data?.length || data.includes(0)) throw invalid(cid, 'its target is empty, or has a NUL')
    await symlink(Buffer.from(data), systemPath(at))
    if (mtime !== undefined) await lutimes(systemPath(at), new Date(), timeOf(mtime))
  }
}

/** Removes a partial file, unless another writer has put its own at the path meanwhile. */
async function discard(file: FileHandle, made: Promise<BigIntStats>, path: string): Promise<void> {
  // Compared while the file is open, since its number may go to another once it is closed.
  const [own, found] = await Promise.all([made, lstat(systemPath(path), { bigint: true })]).finally(() =>
    Promise.allSettled([file.close()]),
  )
  if (own.ino === found.ino) await rm(systemPath(path))
}

/** Without setuid, setgid and sticky, which a stranger's DAG should not get. */
async function applyMetadata(path: string, { mode, mtime }: Metadata): Promise<void> {
  if (mtime !== undefined) await lutimes(systemPath(path), new Date(), timeOf(mtime))
  if (mode !== undefined) await chmod(systemPath(path), mode & 0o777)
}

/** Node takes a negative number for the present time, and negative text for what it says. */
const timeOf = ({ secs, nsecs }: Mtime): string => String(secs + Math.floor(nsecs / 1000) / 1e6)

/** The old file stays until the new one is whole. */
async function replace(path: string, make: (at: string) => Promise<void>): Promise<void> {
  const temporary = join(dirname(path), `.stowage-${randomUUID()}`)
  await make(temporary)
  try {
    await rename(systemPath(temporary), systemPath(path))
  } catch (error) {
    await rm(systemPath(temporary), { force: true })
    if (!hasCode(error, 'EISDIR')) throw error
    throw inTheWay('folder', path)
  }
}

function inTheWay(kind: 'file' | 'folder', path: string): PathConflictError {
  return new PathConflictError(
    printable(
      `The ${kind} ${path} is in the way, and is replaced only by its own kind. Move it, or write elsewhere.`,
    ),
  )
}

async function unlessTaken(path: string, work: Promise<unknown>): Promise<void> {
  try {
    await work
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error
    throw withAdvice(new PathConflictError(printable(`${path} already exists. Write elsewhere.`)), {
      kind: 'overwriteFile',
      text: ', or pass { overwrite: true }.',
    })
  }
}
