import { isUtf8 } from 'node:buffer'
import type { BigIntStats } from 'node:fs'
import { lstat, open, readdir, readFile, readlink } from 'node:fs/promises'
import { basename, join, resolve } from 'node:path'
import { awaitedLater, mapAhead } from '@stowage/dag/internal'
import { printable, quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { COMPLETE, type Entry } from '../add/add.js'
import { FileSystemError } from '../errors.js'
import type { MetadataOptions } from '../metadata.js'
import { sortedByName, within } from '../names.js'
import { explained, onDisk } from './on-disk.js'

const FILES_AHEAD = 32
/** Up to this size, a file is read whole and ahead of its turn. */
const SMALL_FILE_BYTES = 256 * 1024
const READ_BYTES = 4 * 1024 * 1024

export interface DiskOptions {
  /** Also adds what has a name that begins with a dot. */
  hidden?: boolean | undefined
  preserveMode?: boolean | undefined
  preserveMtime?: boolean | undefined
}

/** A name to add, or the end of a folder. */
interface Found {
  file: string
  path: string
  kind: 'top' | 'inner' | 'end'
}

/** The entries for some files and folders, each under its own name. No symlink is followed. */
export function entriesAt(paths: readonly string[], options: DiskOptions): AsyncGenerator<Entry> {
  async function* all(): AsyncGenerator<Found> {
    for (const given of paths) {
      if (typeof given !== 'string' || given === '' || given.includes('\0'))
        throw new InvalidParametersError(`Expected the path of a file or folder, not ${quote(given)}.`)
      const top: Found = { file: resolve(given), path: basename(resolve(given)) || 'root', kind: 'top' }
      if ((await onDisk('read', given, lstat(top.file))).isDirectory()) yield* foundIn(top, options)
      else yield top
    }
  }
  return mapAhead(all(), FILES_AHEAD, (found) => onDisk('read', found.file, entryOf(found, options)))
}

async function* foundIn(folder: Found, options: DiskOptions): AsyncGenerator<Found> {
  const listing = await onDisk(
    'list',
    folder.file,
    readdir(folder.file, { withFileTypes: true, encoding: 'buffer' }),
  )
  for (const { name, entry } of sortedByName(listing.map((entry) => ({ name: String(entry.name), entry })))) {
    if (name.startsWith('.') && !options.hidden) continue
    if (!isUtf8(entry.name)) throw unsupported(join(folder.file, name), 'its name is not UTF-8')
    const found: Found = {
      file: join(folder.file, name),
      path: within(folder.path, name),
      kind: 'inner',
    }
    if (entry.isDirectory()) yield* foundIn(found, options)
    else yield found
  }
  yield { ...folder, kind: 'end' }
}

async function entryOf({ file, path, kind }: Found, options: DiskOptions): Promise<Entry> {
  const stats = await lstat(file, { bigint: true })
  const entry = { path, ...metadataIn(stats, options) }
  if (kind === 'end') return { ...entry, [COMPLETE]: true }
  if (stats.isSymbolicLink()) {
    const target = await readlink(file, 'buffer')
    if (!isUtf8(target)) throw unsupported(file, 'its target is not UTF-8')
    return { ...entry, target: target.toString() }
  }
  if (!stats.isFile() && kind === 'inner') throw unsupported(file, 'it is not a file, a folder or a symlink')
  return {
    ...entry,
    content: stats.isFile() && stats.size <= SMALL_FILE_BYTES ? await readFile(file) : piecesIn(file),
  }
}

function metadataIn(
  { mode, mtimeNs }: BigIntStats,
  { preserveMode, preserveMtime }: DiskOptions,
): MetadataOptions {
  const nsecs = ((mtimeNs % 1_000_000_000n) + 1_000_000_000n) % 1_000_000_000n
  return {
    ...(preserveMode && { mode: Number(mode) }),
    ...(preserveMtime && { mtime: { secs: (mtimeNs - nsecs) / 1_000_000_000n, nsecs: Number(nsecs) } }),
  }
}

/** Reads into one buffer while the other is on loan. */
async function* piecesIn(path: string): AsyncGenerator<Uint8Array> {
  const file = await onDisk('read', path, open(path))
  try {
    const buffers = [Buffer.allocUnsafe(READ_BYTES), Buffer.allocUnsafe(READ_BYTES)]
    const read = () => awaitedLater(file.read(buffers.reverse()[0] as Buffer, 0, READ_BYTES, null))
    for (let next = read(); ; ) {
      const { buffer, bytesRead } = await next
      if (bytesRead === 0) return
      next = read()
      yield buffer.subarray(0, bytesRead)
    }
  } catch (error) {
    throw explained(error, 'read', path)
  } finally {
    await file.close()
  }
}

function unsupported(file: string, reason: string): FileSystemError {
  return new FileSystemError(
    printable(`Cannot add ${file}: ${reason}. Move it out of the folder, or add the rest by name.`),
  )
}
