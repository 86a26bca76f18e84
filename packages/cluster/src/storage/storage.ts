import type { BlockFormats } from '@stowage/dag'
import type { FetchTarget } from '@stowage/gateway/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Hold } from '@stowage/repo'
import type { CID } from 'multiformats/cid'

export interface LocalPin {
  cid: CID
  name: string | undefined
  direct: boolean
}

/** Where a peer keeps its blocks. Reads never go to the network. */
export interface Storage {
  /** Whether `pin` can get blocks from the IPFS network. */
  readonly isNetworked: boolean
  /** Whether a CID keeps its pin until `pin` has made the new one. */
  readonly repinsSafely: boolean
  identity(): Promise<{ id: string; addresses: string[] }>
  space(options: AbortOptions): Promise<{ free: number; max: number }>

  /**
   * Keeps blocks from GC until they are pinned. In a storage without holds, `pin` fails if a GC has taken a block
   * first.
   */
  hold(): Hold | undefined
  /** Its blocks, for the gateway's code to serve and to fetch into. */
  blocks(formats: BlockFormats): FetchTarget
  has(cid: CID, options: AbortOptions): Promise<boolean>
  get(cid: CID, options: AbortOptions): Promise<Uint8Array | undefined>
  put(cid: CID, bytes: Uint8Array, options: AbortOptions): Promise<void>

  pins(options: AbortOptions): AsyncIterable<LocalPin>
  pinOf(cid: CID, options: AbortOptions): Promise<LocalPin | undefined>
  pin(pin: LocalPin, options: AbortOptions & { fetches?: boolean }): Promise<void>
  /** Makes all of the pins or none, and refuses if the owner has pinned one of the CIDs. Kubo has no such call. */
  pinAll?(cids: CID[], pin: Omit<LocalPin, 'cid'>, hold: Hold | undefined): Promise<void>
  /** Removes the pin only if it still has this name. */
  unpin(pin: LocalPin): Promise<void>

  resolve(path: string, options: AbortOptions): Promise<string>
  gc(options: AbortOptions): AsyncIterable<string>
}
