import type { AbortOptions, Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { BlockFormats } from './block-formats.js'

/** Anything that gives blocks by CID, such as a repo's `blocks`, a Helia blockstore or a few lines around a `Map`. */
export interface BlockSource {
  /** Gives the bytes, whole or in pieces. For an absent block it gives `undefined`, or fails with the code `ERR_NOT_FOUND`. */
  get(
    cid: CID,
    options?: AbortOptions,
  ): Uint8Array | undefined | Source<Uint8Array> | Promise<Uint8Array | undefined>
  has(cid: CID, options?: AbortOptions): boolean | Promise<boolean>
  /** Spares a read of the block. It fails with the code `ERR_NOT_FOUND` for an absent one. */
  getSize?(cid: CID, options?: AbortOptions): number | Promise<number>
  /** The default has only the built-in hash functions and codecs. */
  readonly formats?: BlockFormats | undefined
  /** Whether `get` checks each block against its CID, so that nobody else has to. */
  readonly hashOnRead?: boolean | undefined
}

/** Anything that stores blocks by CID. */
export interface BlockSink {
  /** The block is stored once this returns, or once the promise that it returns resolves. */
  put(cid: CID, bytes: Uint8Array, options?: AbortOptions): unknown
}
