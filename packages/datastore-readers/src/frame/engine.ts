// What a format supplies to the frame. A key is a string with one character for each byte, so it sorts as the bytes do.
import type { FailureClass } from '@stowage/datastore-core/internal'
import type { Blocks } from './blocks.js'
import type { Folder } from './folder.js'
import type { Memtable } from './memtable.js'

export interface Format {
  /** For messages: "the LevelDB at …". */
  name: string
  /** Its name in Kubo's config. */
  kuboName: string
  /** Makes an engine that has read nothing yet. */
  engine(folder: Folder): Engine
  /** The error for lasting damage, if the format has more advice than to restore a backup. */
  damaged?(path: string, finding: string, Failure: FailureClass): Error
}

/** Whatever looks wrong is thrown as `Damage`, even if a writer may be the cause. The frame then calls again. */
export interface Engine {
  /**
   * A version with every write that was in the files before this call. It is called before each read, though never
   * twice at once, so it reads only what has changed since the last call. That call may have failed halfway.
   */
  current(blocks: Blocks): Promise<Version>
  /** Verifies the files that neither `current` nor the tables cover. */
  check?(signal: AbortSignal | undefined, version: Version, blocks: Blocks): Promise<void>
}

/** Of the rows of one key, the highest sequence number counts. In a tie, the first does: memtables, then runs. */
export interface Version {
  memtables: Memtable[]
  runs: Run[]
}

/** Tables in the order of their keys. Neighbours share at most one key. */
export type Run = Table[]

/** A file that never changes. */
export interface Table {
  /** In the folder. The cache goes by it, so if it can come to name other contents, `checksum` must tell them apart. */
  name: string
  checksum?: string
  /** No key is outside these two. */
  smallest: string
  largest: string
  open(): Promise<BlockIndex>
  /** Verifies the parts that the index does not list, such as filters. */
  check?(signal: AbortSignal | undefined): Promise<void>
}

/** The blocks of a table, or of a part of it, in the order of their keys and positions. The frame reads them. */
export interface BlockIndex {
  /** For each block, a key that is no less than its last, and no greater than the first of the next block. */
  lastKeys: string[]
  starts: number[]
  ends: number[]
  /** Verifies and decodes the bytes of the block with this place in the index. It may keep them. */
  decode(bytes: Buffer, at: number, purpose: Purpose): Rows | BlockIndex
}

/** A lookup wants a few rows of a block, and caches what it gets. A scan wants them all, once. */
export type Purpose = 'lookup' | 'scan'

/** Writes in the order of their keys. A key may come several times. */
export interface Rows {
  keys: string[]
  sequences: ArrayLike<number>
  /** The size of the buffers that it keeps, for the cache. */
  bytes: number
  isDelete(at: number): boolean
  /** Only asked of a row that is no delete. The frame copies what it hands on. */
  valueAt(at: number): Value
}

export type Value = Uint8Array | ValuePointer

/** A value that lies elsewhere: in a log, or in a file of values. */
export interface ValuePointer {
  readonly size: number
  /** `find` gives the newest row of another key in the same version. */
  read(find: (key: string) => Promise<Row | undefined>): Promise<Uint8Array>
}

export interface Row {
  sequence: number
  /** `null` for a delete. */
  value: Value | null
}

/** From `start` up to but not including `end`. */
export interface Range {
  start: string
  end: string
  descending: boolean
}
