import type * as NodeFs from 'node:fs'
import type { Call, Listing, RangesRead } from './disk.js'

/** An error as plain data, because a message between threads drops an error's `code`. */
export interface Failure {
  failure: { message: string; code?: string; errno?: number; syscall?: string; path?: string }
}

type Fs = typeof NodeFs

/** The most that one read or write takes. */
const MAX_CHUNK = 2 ** 30
const ON_WINDOWS = process.platform === 'win32'
const UNLESS_ABSENT = { throwIfNoEntry: false }

/** Runs calls in order, with blocking system calls. It does not throw: each outcome is a result, `null` or a `Failure`. */
export function systemCalls(fs: Fs, calls: readonly Call[]): unknown[] {
  return calls.map((call) => {
    try {
      return perform(fs, call)
    } catch (error) {
      const { message, code, errno, syscall } = error as NodeJS.ErrnoException
      if (code === 'ENOENT') return brokenLinkAt(fs, call.path) ?? null
      if (code === 'EEXIST' && call.op === 'mkdir') return false
      return { failure: { message, code, errno, syscall, path: call.path } }
    }
  })
}

function perform(fs: Fs, call: Call): unknown {
  const { path } = call
  switch (call.op) {
    case 'read':
      return withFile(fs, fs.openSync(path, 'r'), (fd) =>
        readAll(fs, fd, path, fileSize(fs.fstatSync(fd), path)),
      )
    case 'readSmall': {
      const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = fs.constants
      return withFile(fs, fs.openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK), (fd) => {
        const stat = fs.fstatSync(fd)
        return (
          stat.isFile() && stat.size > 0 && stat.size <= call.maxBytes && readAll(fs, fd, path, stat.size)
        )
      })
    }
    case 'readRanges':
      return readRanges(fs, call)
    case 'inOrder':
      for (const step of call.calls) {
        const [outcome] = systemCalls(fs, [step])
        if (outcome === null || (outcome as Partial<Failure>).failure !== undefined) return outcome
      }
      return true
    case 'writeAt':
      withFile(fs, fs.openSync(path, 'r+'), (fd) => writeAll(fs, fd, call.bytes, call.offset))
      return true
    case 'truncate':
      fs.truncateSync(path, call.length)
      return true
    case 'size':
    case 'stat': {
      const stat = statOf(fs, path)
      if (stat === undefined) return null
      return call.op === 'size' ? fileSize(stat, path) : { size: stat.size, modified: stat.mtimeMs }
    }
    case 'list':
      return list(fs, path)
    case 'write':
      withFile(fs, fs.openSync(path, 'wx', call.mode), (fd) => {
        writeAll(fs, fd, call.bytes)
        if (call.flush) fs.fsyncSync(fd)
      })
      return call.to === undefined || rename(fs, path, call.to, call.flush)
    case 'append': {
      const { O_WRONLY, O_APPEND, O_NOFOLLOW } = fs.constants
      withFile(fs, fs.openSync(path, O_WRONLY | O_APPEND | O_NOFOLLOW), (fd) => writeAll(fs, fd, call.bytes))
      return true
    }
    case 'rename':
      return rename(fs, path, call.to, call.replace)
    case 'flushFile':
    case 'flushFolder':
      // Windows flushes only what is open for writing, and no folder.
      if (ON_WINDOWS && call.op === 'flushFolder') return true
      withFile(fs, fs.openSync(path, ON_WINDOWS ? 'r+' : 'r'), (fd) => fs.fsyncSync(fd))
      return true
    case 'flushAll':
      return false
    case 'unlink': {
      const size = fs.statSync(path, UNLESS_ABSENT)?.size ?? 0
      fs.unlinkSync(path)
      return size
    }
    case 'mkdir':
      fs.mkdirSync(path, call.mode)
      return true
    case 'rmdir':
      fs.rmdirSync(path)
      return true
    case 'removeTree':
      fs.rmSync(path, { recursive: true, force: true })
      return true
    case 'chmod':
      fs.chmodSync(path, call.mode)
      return true
    case 'symlink':
      fs.symlinkSync(call.target, path)
      return true
    case 'touch':
      fs.utimesSync(path, new Date(), new Date())
      return true
  }
}

function withFile<T>(fs: Fs, fd: number, work: (fd: number) => T): T {
  try {
    return work(fd)
  } finally {
    // A network file system may report a failed write only here.
    fs.closeSync(fd)
  }
}

function readAll(fs: Fs, fd: number, path: string, size: number): Uint8Array {
  const bytes = new Uint8Array(size)
  if (readInto(fs, fd, bytes, 0, bytes.length, 0) < bytes.length)
    throw new Error(`${path} shrank while it was read`)
  return bytes
}

/** Returns how many bytes it read, which is less than `length` only at the end of the file. */
function readInto(fs: Fs, fd: number, bytes: Uint8Array, at: number, length: number, offset: number): number {
  let done = 0
  while (done < length) {
    const count = fs.readSync(fd, bytes, at + done, Math.min(length - done, MAX_CHUNK), offset + done)
    if (count === 0) break
    done += count
  }
  return done
}

function readRanges(fs: Fs, { path, names, ranges }: Call & { op: 'readRanges' }): RangesRead {
  const counts = new Int32Array(ranges.length / 3)
  const field = (range: number, at: number): number => ranges[3 * range + at] as number
  const bytes = new Uint8Array(counts.reduce((sum, _, range) => sum + field(range, 2), 0))
  for (let range = 0, at = 0; range < counts.length; ) {
    const file = field(range, 0)
    const fd = openIfPresent(fs, `${path}/${names[file]}`)
    try {
      for (; range < counts.length && field(range, 0) === file; at += field(range++, 2))
        counts[range] = fd === undefined ? -1 : readInto(fs, fd, bytes, at, field(range, 2), field(range, 1))
    } finally {
      if (fd !== undefined) fs.closeSync(fd)
    }
  }
  return { bytes, counts }
}

function openIfPresent(fs: Fs, path: string): number | undefined {
  try {
    return fs.openSync(path, 'r')
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined
    throw error
  }
}

/** Without `offset`, it writes where the descriptor stands. */
function writeAll(fs: Fs, fd: number, bytes: Uint8Array, offset?: number): void {
  for (let at = 0; at < bytes.length; )
    at += fs.writeSync(
      fd,
      bytes,
      at,
      Math.min(bytes.length - at, MAX_CHUNK),
      offset === undefined ? null : offset + at,
    )
}

function statOf(fs: Fs, path: string): NodeFs.Stats | undefined {
  const stat = fs.lstatSync(path, UNLESS_ABSENT)
  // An exception costs more than the call, so a missing file is told without one. But UNLESS_ABSENT also hides a file
  // in the place of the parent folder, which the slash at the end rules out.
  if (stat === undefined && fs.existsSync(path.slice(0, path.lastIndexOf('/') + 1))) return undefined
  return stat === undefined || stat.isSymbolicLink() ? fs.statSync(path) : stat
}

function fileSize(stat: NodeFs.Stats, path: string): number {
  if (stat.isDirectory()) throw Object.assign(new Error(`${path} is a folder`), { code: 'EISDIR' })
  return stat.size
}

function list(fs: Fs, path: string): Listing {
  const listing: Listing = { files: [], folders: [] }
  for (const entry of fs.readdirSync(path, { withFileTypes: true })) {
    const kind = entry.isSymbolicLink() ? fs.statSync(`${path}/${entry.name}`, UNLESS_ABSENT) : entry
    // A broken link counts as a folder, which then fails to be listed.
    if (kind === undefined || kind.isDirectory()) listing.folders.push(entry.name)
    else if (kind.isFile()) listing.files.push(entry.name)
  }
  return listing
}

function rename(fs: Fs, path: string, to: string, replace: boolean): number | boolean {
  const replacedSize = fs.statSync(to, UNLESS_ABSENT)?.size
  if (replacedSize !== undefined && !replace) return false
  fs.renameSync(path, to)
  return replacedSize ?? true
}

/** A link whose target is gone, such as a shard on an unmounted disk, is no proof that a key is absent. */
function brokenLinkAt(fs: Fs, missing: string): Failure | undefined {
  for (const path of [missing.slice(0, missing.lastIndexOf('/')), missing]) {
    try {
      if (fs.lstatSync(path, UNLESS_ABSENT)?.isSymbolicLink() && !fs.existsSync(path))
        return { failure: { message: `${path} is a link whose target is gone`, code: 'ENOLINK', path } }
    } catch (error) {
      const { message, code } = error as NodeJS.ErrnoException
      return { failure: { message, code, path } }
    }
  }
  return undefined
}
