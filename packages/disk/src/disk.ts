import type { Syncfs } from './syncfs/syncfs.js'

/** One step on the disk. Each holds at most one file open, and only while it runs. */
export type Call =
  | { op: 'read' | 'size' | 'stat' | 'list'; path: string }
  | { op: 'unlink' | 'rmdir' | 'removeTree' | 'flushFile' | 'flushFolder' | 'touch'; path: string }
  /** Reads a regular file of 1 to `maxBytes` bytes. It follows no link, and does not wait for a pipe. */
  | { op: 'readSmall'; path: string; maxBytes: number }
  | { op: 'mkdir' | 'chmod'; path: string; mode: number }
  | { op: 'symlink'; path: string; target: string }
  /** Adds to the end of a file that exists. */
  | { op: 'append'; path: string; bytes: Uint8Array }
  /** Writes into a file that exists. The caller keeps bytes in shared memory unchanged until the call has ended. */
  | { op: 'writeAt'; path: string; offset: number; bytes: Uint8Array }
  | { op: 'truncate'; path: string; length: number }
  /**
   * Reads parts of the files in the folder `path`, in the order given. A range is three numbers: the place of its
   * file in `names`, its offset and its length. Neighbours with the same file are read from one opening of it.
   */
  | { op: 'readRanges'; path: string; names: string[]; ranges: Float64Array }
  /** Runs calls one after another in one trip, up to the first that fails. It may be repeated as a whole. */
  | { op: 'inOrder'; path: string; calls: Call[] }
  /** Makes a new file. With `to` it then renames the file, but replaces an existing one only if `flush` is set. */
  | { op: 'write'; path: string; bytes: Uint8Array; mode: number; flush: boolean; to?: string | undefined }
  | { op: 'rename'; path: string; to: string; replace: boolean }
  /** Flushes the folder's whole file system, if that is cheaper than `files` flushes. It must be alone in its list. */
  | { op: 'flushAll'; path: string; files: number; syncfs: Syncfs }

export interface Stat {
  size: number
  modified: number
}

export interface Listing {
  files: string[]
  folders: string[]
}

export interface RangesRead {
  /** The ranges one after another, each with its full length. What a file lacks is left as zeros. */
  bytes: Uint8Array
  /** How many bytes of each range were there, or -1 if its file does not exist. */
  counts: Int32Array
}

interface Results {
  read: Uint8Array
  /** `false` for any other file. */
  readSmall: Uint8Array | false
  readRanges: RangesRead
  /** Like `read`, it fails on a folder. */
  size: number
  stat: Stat
  list: Listing
  /** `false` if something was there already. */
  mkdir: boolean
  /** The size of the file that was removed. */
  unlink: number
  /** The size of the file that was replaced, `true` if there was none, or `false` if one is in the way. */
  rename: number | boolean
  /** The result of the rename, or `true` without `to`. */
  write: number | boolean
  /** `false` if the file system was not flushed, so that each file has to be. */
  flushAll: boolean
}

export type Result<Op extends Call['op']> = Op extends keyof Results ? Results[Op] : true

/** `null` means that the path does not exist. Every other failure is an error. */
export type Outcome<Op extends Call['op']> = Result<Op> | null | NodeJS.ErrnoException

/**
 * The one seam between Stowage and the disk.
 *
 * It takes lists because a trip to another thread costs more than a small file's system calls. The calls of
 * one list must not depend on each other: they may run in any order, or side by side.
 */
export interface Disk {
  run<C extends Call>(calls: readonly C[]): Promise<Array<Outcome<C['op']>>>
}

/** Runs calls, and throws the first failure. */
export async function runAll<C extends Call>(
  disk: Disk,
  calls: readonly C[],
): Promise<Array<Result<C['op']> | null>> {
  const outcomes = await disk.run(calls)
  for (const outcome of outcomes) if (outcome instanceof Error) throw outcome
  return outcomes as Array<Result<C['op']> | null>
}

export async function runOne<C extends Call>(disk: Disk, call: C): Promise<Result<C['op']> | null> {
  return (await runAll(disk, [call]))[0] ?? null
}

/** The error for a path that has to exist, and does not. */
export function missingPathError(path: string): NodeJS.ErrnoException {
  return Object.assign(new Error(`${path} is gone (was it removed, or its disk unmounted?)`), {
    code: 'ENOENT',
    path,
  })
}
