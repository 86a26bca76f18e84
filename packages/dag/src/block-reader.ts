import { throwIfAborted, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, NotFoundError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { BlockFormats } from './block-formats.js'
import { isInline, keyOf } from './block-keys.js'
import type { BlockSink, BlockSource } from './block-source.js'
import { joinPieces } from './join-pieces.js'

const BUILT_IN_FORMATS = new BlockFormats()

/** Reads from any block source, and gives the same answers whichever of the allowed ways the source has. */
export class BlockReader {
  /** Names the source in messages. */
  readonly label: string
  readonly #source: BlockSource

  constructor(source: BlockSource, label = 'the block source') {
    this.#source = source
    this.label = label
  }

  get formats(): BlockFormats {
    return this.#source.formats ?? BUILT_IN_FORMATS
  }

  get hashOnRead(): boolean {
    return this.#source.hashOnRead === true
  }

  /** Rejects with `NotFoundError` for an absent block. */
  async get(cid: CID, options: AbortOptions): Promise<Uint8Array<ArrayBuffer>> {
    throwIfAborted(options.signal)
    if (isInline(cid)) return new Uint8Array(cid.multihash.digest)
    const found = await this.#source.get(cid, options)
    if (found === undefined) throw new NotFoundError(`There is no block ${cid} in ${this.label}.`)
    return (ArrayBuffer.isView(found) ? found : await joinPieces(found)) as Uint8Array<ArrayBuffer>
  }

  find(cid: CID, options: AbortOptions): Promise<Uint8Array | undefined> {
    return unlessMissing(this.get(cid, options))
  }

  async has(cid: CID, options: AbortOptions): Promise<boolean> {
    return isInline(cid) || (await this.#source.has(cid, options))
  }

  async getSize(cid: CID, options: AbortOptions): Promise<number> {
    const size = isInline(cid) ? undefined : await this.#source.getSize?.(cid, options)
    return size ?? (await this.get(cid, options)).length
  }
}

/** A store whose keys are multihashes, as a repo keeps its blocks. */
export function blocksIn(store: Datastore): BlockSource & BlockSink {
  return {
    get: (cid, options) => store.get(keyOf(cid), options),
    has: (cid, options) => store.has(keyOf(cid), options),
    getSize: (cid, options) => store.getSize(keyOf(cid), options),
    put: (cid, bytes, options) => store.put(keyOf(cid), bytes, options),
  }
}
