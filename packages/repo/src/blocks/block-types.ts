import type { BlockFormats, CidLike } from '@stowage/dag'
import type { AbortOptions, Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Hold } from '../retention/hold.js'

export interface Block<Cid extends CidLike = CID> {
  cid: Cid
  bytes: Uint8Array
}

/** Bytes that were read. They are in a plain `ArrayBuffer`, as `Response` and `crypto.subtle` want them. */
export type Bytes = Uint8Array<ArrayBuffer>

export interface PutOptions extends AbortOptions {
  /** Refuses bytes that are not those of their CID. */
  verify?: boolean | undefined
  /** Adds the blocks to a hold before they are written. */
  hold?: Hold | undefined
}

export interface DeleteOptions extends AbortOptions {
  /** Deletes a block even if it is pinned or held. */
  force?: boolean | undefined
  /** Also refuses a block that the MFS root leads to. */
  keepMfs?: boolean | undefined
}

/**
 * Blocks by CID, under the store contract. Only a CID's multihash counts, so its version and codec make no
 * difference. Reads are checked against it if the config has `Datastore.HashOnRead`.
 */
export interface Blocks {
  put<Cid extends CidLike>(cid: Cid, bytes: Uint8Array, options?: PutOptions): Promise<Cid>
  get(cid: CidLike, options?: AbortOptions): Promise<Bytes>
  /** `false` also for a block whose file is empty and should not be, or that is in Kubo's filestore, so that it gets put again. */
  has(cid: CidLike, options?: AbortOptions): Promise<boolean>
  getSize(cid: CidLike, options?: AbortOptions): Promise<number>
  /** Rejects with `BlockPinnedError` for a block that is pinned or held. */
  delete(cid: CidLike, options?: DeleteOptions): Promise<void>
  /** Yields each CID once its block is stored, in source order. Runs as it is iterated. */
  putMany<Cid extends CidLike>(blocks: Source<Block<Cid>>, options?: PutOptions): AsyncIterable<Cid>
  getMany<Cid extends CidLike>(
    cids: Source<Cid>,
    options?: AbortOptions,
  ): AsyncIterable<{ cid: Cid; bytes: Bytes }>
  deleteMany<Cid extends CidLike>(cids: Source<Cid>, options?: DeleteOptions): AsyncIterable<Cid>
  /** Every stored block as a version 1 CID with the raw codec, in no set order. Reads no block. */
  list(options?: AbortOptions): AsyncIterable<CID>
  /** Makes every acknowledged write durable, in a repo with `sync: false`. */
  sync(options?: AbortOptions): Promise<void>

  /** Stores a list of blocks in one call. Unlike `putMany` it makes no copies, so the bytes must not change until it ends. */
  putAll(blocks: ReadonlyArray<Block<CidLike>>, options?: PutOptions): Promise<void>
  /** Like `has`, for a caller who would otherwise put the block: a GC that is under way spares it, as it does a put. */
  touch(cid: CidLike, options?: AbortOptions): Promise<boolean>
  /** Deletes those of some blocks that no pin, MFS root or hold keeps, and resolves to their CIDs. */
  deleteGarbage<Cid extends CidLike>(cids: readonly Cid[], options?: AbortOptions): Promise<Cid[]>

  /** The repo's hash functions and codecs. */
  readonly formats: BlockFormats
  /** Whether reads are checked against their CIDs. It is `false` while the repo is closed. */
  readonly hashOnRead: boolean
  /** Whether the store writes bytes that lie in a `SharedArrayBuffer`, and is quicker for it. */
  readonly takesSharedMemory: boolean
}
