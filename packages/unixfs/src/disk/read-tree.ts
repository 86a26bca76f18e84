import type { BigIntStats } from 'node:fs'
import { lstat, open, readdir, readFile, readlink } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { awaitedLater, mapAhead } from '@stowage/dag/internal'
import { pagesOf, printable, quote, textOfBytes } from '@stowage/datastore-core/internal'
import { threadedDisk } from '@stowage/disk/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { COMPLETE, type Entry } from '../add/add.js'
import { FileSystemError } from '../errors.js'
import type { MetadataOptions } from '../metadata.js'
import { sortedByName, within } from '../names.js'
import { ignoreTest } from './ignore-rules.js'
import { explained, onDisk } from './on-disk.js'
import { absolutePath, systemPath } from './paths.js'

const FILES_AHEAD = 32
const GROUPS_AHEAD = 3
/** Up to this size, a file is read whole and ahead of its turn. */
const SMALL_FILE_BYTES = 256 * 1024
const READ_BYTES = 4 * 1024 * 1024

export interface DiskOptions {
  /** Also adds what has a name that begins with a dot. */
  hidden?: boolean | undefined
  /** Rules for names to leave out within folders, as Kubo reads them. They come after those of `ignoreRulesPath`. */
  ignore?: readonly string[] | undefined
  /** A file with one such rule on each line. */
  ignoreRulesPath?: string | undefined
  preserveMode?: boolean | undefined
  preserveMtime?: boolean | undefined
}

/** A name to add, or the end of a folder. */
interface Found {
  file: string
  path: string
  kind: 'top' | 'inner' | 'end'
  /** Whether its folder lists it as a regular file. */
  isFile?: boolean
}

/** The entries for some files and folders, each under its own name. No symlink is followed. */
export async function* entriesAt(paths: readonly string[], options: DiskOptions): AsyncGenerator<Entry> {
  const groups = pagesOf(foundAt(paths, options), FILES_AHEAD)
  for await (const entries of mapAhead(groups, GROUPS_AHEAD, (group) => entriesOf(group, options)))
    for (const entry of entries) {
      if (entry.status === 'rejected') throw entry.reason
      yield entry.value
    }
}

/**
 * The small files of a group are read in one trip to a disk thread, where each would take five through `node:fs`.
 * Whatever that does not give, for any reason, is looked at by itself.
 */
async function entriesOf(group: Found[], options: DiskOptions): Promise<Array<PromiseSettledResult<Entry>>> {
  const needsStats = options.preserveMode || options.preserveMtime
  const plain = needsStats ? [] : group.filter(({ isFile, file }) => isFile && systemPath(file) === file)
  const calls = plain.map(
    ({ file }) => ({ op: 'readSmall', path: file, maxBytes: SMALL_FILE_BYTES }) as const,
  )
  const contents = calls.length === 0 ? [] : await threadedDisk.run(calls)
  return Promise.allSettled(
    group.map((found) => {
      const content = contents[plain.indexOf(found)]
      return ArrayBuffer.isView(content)
        ? { path: found.path, content }
        : onDisk('read', found.file, entryOf(found, options))
    }),
  )
}

/** The bytes of the files that `entriesAt` gives. */
export async function sizeAt(
  paths: readonly string[],
  options: DiskOptions,
  signal: AbortSignal,
): Promise<number> {
  let total = 0
  for await (const stats of mapAhead(foundAt(paths, options), FILES_AHEAD, ({ file }) =>
    lstat(systemPath(file)),
  )) {
    if (signal.aborted) break
    if (stats.isFile()) total += stats.size
  }
  return total
}

async function* foundAt(paths: readonly string[], options: DiskOptions): AsyncGenerator<Found> {
  const isIgnored = await ignoreTest(await ignoreRulesOf(options))
  const isLeftOut = (name: string): boolean => (name.startsWith('.') && !options.hidden) || isIgnored(name)
  for (const given of paths) {
    if (typeof given !== 'string' || given === '' || given.includes('\0'))
      throw new InvalidParametersError(`Expected the path of a file or folder, not ${quote(given)}.`)
    const file = absolutePath(given)
    const top: Found = { file, path: topNameOf(given), kind: 'top' }
    if ((await onDisk('read', given, lstat(systemPath(file)))).isDirectory()) yield* foundIn(top, isLeftOut)
    else yield top
  }
}

/** The name that a file or folder gets when it is added. */
export const topNameOf = (path: string): string => basename(absolutePath(path)) || 'root'

async function ignoreRulesOf({
  ignore = [],
  ignoreRulesPath: path,
}: DiskOptions): Promise<readonly string[]> {
  if (!Array.isArray(ignore) || ignore.some((rule) => typeof rule !== 'string'))
    throw new InvalidParametersError("ignore is a list of rules, such as ['*.log'].")
  if (!path) return ignore
  return [...textOfBytes(await onDisk('read', path, readFile(systemPath(path)))).split('\n'), ...ignore]
}

async function* foundIn(folder: Found, isLeftOut: (name: string) => boolean): AsyncGenerator<Found> {
  const listing = await onDisk(
    'list',
    folder.file,
    readdir(systemPath(folder.file), { withFileTypes: true, encoding: 'buffer' }),
  )
  for (const { name, entry } of sortedByName(
    listing.map((entry) => ({ name: textOfBytes(entry.name), entry })),
  )) {
    if (isLeftOut(name)) continue
    const found: Found = {
      file: join(folder.file, name),
      path: within(folder.path, name),
      kind: 'inner',
      isFile: entry.isFile(),
    }
    if (entry.isDirectory()) yield* foundIn(found, isLeftOut)
    else yield found
  }
  yield { ...folder, kind: 'end' }
}

async function entryOf({ file, path, kind }: Found, options: DiskOptions): Promise<Entry> {
  const stats = await lstat(systemPath(file), { bigint: true })
  const entry = { path, ...metadataIn(stats, options) }
  if (kind === 'end') return { ...entry, [COMPLETE]: true }
  if (stats.isSymbolicLink())
    return { ...entry, target: textOfBytes(await readlink(systemPath(file), 'buffer')) }
  if (!stats.isFile() && kind === 'inner') throw unsupported(file, 'it is not a file, a folder or a symlink')
  return {
    ...entry,
    content:
      stats.isFile() && stats.size <= SMALL_FILE_BYTES ? await readFile(systemPath(file)) : piecesIn(file),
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
  const file = await onDisk('read', path, open(systemPath(path)))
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
