import { createHash } from 'node:crypto'
import { createReadStream, type Stats } from 'node:fs'
import { lstat, readdir, readlink, realpath, stat } from 'node:fs/promises'
import { dirname, join, relative, resolve } from 'node:path'
import { printable, throwIfAborted, unlessMissing } from '@stowage/datastore-core/internal'
import { flushFile, flushFolder, localDisk, runOne, runOrThrow } from '@stowage/disk/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { MoveFailedError } from '../errors.js'
import { notKept } from './copy.js'
import { isWithin } from './folders.js'

/** A file has this name until it is whole. The root's store passes over such names. */
const PARTIAL = '.stowage-partial-copy'
/** Each chunk is one trip to a disk thread. */
const CHUNK_BYTES = 1024 * 1024

interface FileCopy extends AbortOptions {
  /** The real paths of the two repos. */
  from: string
  to: string
  skips(path: string): boolean
  /** Whether a link is copied as what it leads to. */
  follows?(path: string): boolean
  modeOf?(path: string): number | undefined
  leaveOut(path: string, reason: string): void
}

/** Copies files, folders and links with their modes, durably. It replaces nothing, and goes on from an earlier attempt. */
export async function copyFiles(names: string[], copy: FileCopy): Promise<void> {
  for (const name of names) await copyEntry(join(copy.from, name), join(copy.to, name), copy)
  await flushFolder(copy.to)
}

async function copyEntry(from: string, to: string, copy: FileCopy): Promise<void> {
  throwIfAborted(copy.signal)
  if (from === copy.to || copy.skips(from)) return
  // Node puts U+FFFD in the place of bytes that are not UTF-8, and then finds no such file.
  const found = (copy.follows?.(from) ? stat : lstat)(from)
  const source = await (from.includes('\ufffd') ? unlessMissing(found) : found)
  if (source === undefined) return copy.leaveOut(from, 'Its name is not UTF-8.')
  const existing = await unlessMissing(lstat(to))
  if (source.isSymbolicLink()) return await copyLink(from, to, existing, copy)
  if (source.isDirectory()) await copyFolder(from, to, existing, copy)
  else if (!source.isFile()) return copy.leaveOut(from, 'It is a socket, a pipe or a device.')
  else if (existing === undefined) await copyFile(from, to, copy)
  else if (!existing.isFile() || !(await haveSameBytes(from, to, copy))) throw inTheWay(to)
  // Without setuid and setgid, since the copy may have another owner.
  await runOrThrow({ op: 'chmod', path: to, mode: copy.modeOf?.(from) ?? source.mode & 0o777 })
  // For a file this flushes only the mode. `flushFile` would fail for a read-only file on Windows.
  await flushFolder(to)
}

async function copyFolder(
  from: string,
  to: string,
  existing: Stats | undefined,
  copy: FileCopy,
): Promise<void> {
  const isFolder = existing?.isDirectory() ?? (await runOrThrow({ op: 'mkdir', path: to, mode: 0o700 }))
  if (!isFolder) throw inTheWay(to)
  const names = new Set(await readdir(from))
  const other = (await readdir(to)).find((name) => name !== PARTIAL && !names.has(name))
  if (other !== undefined) throw inTheWay(join(to, other))
  for (const name of names) await copyEntry(join(from, name), join(to, name), copy)
}

async function copyFile(from: string, to: string, copy: FileCopy): Promise<void> {
  const partial = join(dirname(to), PARTIAL)
  await runOne(localDisk, { op: 'unlink', path: partial })
  await runOrThrow({ op: 'write', path: partial, bytes: new Uint8Array(), mode: 0o600, flush: false })
  for await (const bytes of bytesOf(from, copy)) await runOrThrow({ op: 'append', path: partial, bytes })
  await flushFile(partial)
  if (!(await haveSameBytes(from, partial, copy))) throw notKept('files', from)
  await runOrThrow({ op: 'rename', path: partial, to, replace: true })
}

/** A link to a place within the repo leads to that place in the copy. Any other leads where it did. */
async function copyLink(
  from: string,
  to: string,
  existing: Stats | undefined,
  copy: FileCopy,
): Promise<void> {
  // The root's store reads through a link to a file, and has copied the bytes.
  if (existing?.isFile() && (await haveSameBytes(from, to, copy))) return
  const text = await readlink(from)
  const named = resolve(dirname(from), text)
  const real = await unlessMissing(realpath(from))
  const place = real !== undefined && (isWithin(real, copy.from) || text.includes('..')) ? real : named
  const wanted = isWithin(place, copy.from) ? relative(dirname(from), place) || '.' : place
  if (existing === undefined) await runOrThrow({ op: 'symlink', path: to, target: wanted })
  else if (!existing.isSymbolicLink() || (await readlink(to)) !== wanted) throw inTheWay(to)
}

/** An empty file is never opened: it may be a LevelDB's LOCK, and closing that would free this process's lock. */
async function* bytesOf(path: string, { signal }: AbortOptions): AsyncGenerator<Buffer> {
  for await (const bytes of (await stat(path)).size === 0
    ? []
    : createReadStream(path, { highWaterMark: CHUNK_BYTES })) {
    throwIfAborted(signal)
    yield bytes
  }
}

/** What `digestOfFile` gives for a file with these bytes. */
export const digestOfBytes = (bytes: Uint8Array): string => createHash('sha256').update(bytes).digest('hex')

export async function digestOfFile(path: string, options: AbortOptions): Promise<string> {
  const hash = createHash('sha256')
  for await (const bytes of bytesOf(path, options)) hash.update(bytes)
  return hash.digest('hex')
}

async function haveSameBytes(one: string, other: string, options: AbortOptions): Promise<boolean> {
  return (await digestOfFile(one, options)) === (await digestOfFile(other, options))
}

function inTheWay(path: string): MoveFailedError {
  return new MoveFailedError(
    printable(
      `The target holds other data, such as ${path}. Move that elsewhere, or choose an empty folder.`,
    ),
  )
}
