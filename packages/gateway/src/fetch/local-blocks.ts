import type { BlockFormats, BlockSink, BlockSource } from '@stowage/dag'
import { type BlockReader, ByteMap } from '@stowage/dag/internal'
import { formatBytes, hasCode, withAdvice } from '@stowage/datastore-core/internal'
import { LimitExceededError } from '@stowage/interface-datastore'
import type { Hold, Repo } from '@stowage/repo'
import { BlockWriter, type StoreOptions, storageOf } from '@stowage/unixfs/internal'
import { equals } from 'multiformats/bytes'
import type { CID } from 'multiformats/cid'
import type { Settings } from './options.js'

/** Of the blocks that have arrived, and are being looked for in the repo. */
const MAX_WAITING = { blocks: 256, bytes: 8 * 1024 * 1024 }
const UNUSABLE = ['ERR_NOT_FOUND', 'ERR_DAMAGED_BLOCK', 'ERR_GET_FAILED']

/** Only a repo has holds and pins. */
export type FetchTarget = Repo | (BlockSource & BlockSink)

/** The repo's side of one call. Each block that it finds or stores is held, so GC leaves it until the call ends. */
export class LocalBlocks {
  readonly formats: BlockFormats
  /** The blocks that were new to the repo. */
  readonly added = { blocks: 0, bytes: 0 }

  readonly #blocks: BlockReader
  readonly #hold: Hold | undefined
  readonly #writer: BlockWriter
  readonly #settings: Settings
  /** The multihashes of stored blocks that are known to be damaged. */
  readonly #damaged = new ByteMap()
  /** The multihashes of the blocks that have been added. Two CIDs of one block may arrive before either is stored. */
  readonly #written = new ByteMap()
  readonly #waiting: Array<{ ended: Promise<void>; size: number }> = []
  #waitingBytes = 0
  #failure: { error: unknown } | undefined

  private constructor(blocks: BlockReader, hold: Hold | undefined, writer: BlockWriter, settings: Settings) {
    this.formats = blocks.formats
    this.#blocks = blocks
    this.#hold = hold
    this.#writer = writer
    this.#settings = settings
  }

  /** Even if the work fails, the blocks that have arrived are stored, for the next call to go on from. */
  static async during<T>(
    target: FetchTarget,
    settings: Settings,
    { pin, hold: given }: StoreOptions,
    work: (local: LocalBlocks) => Promise<T>,
  ): Promise<T> {
    const storage = storageOf(target)
    const { repo } = storage
    // Pinning nothing checks that the hold is this repo's. A put would too, but the repo may have every block.
    if (given !== undefined) await repo?.pins.addAll([], { hold: given })
    const hold = given ?? repo?.hold()
    let local: LocalBlocks | undefined
    try {
      const writer = await BlockWriter.to(storage, { pin, hold, signal: settings.signal })
      local = new LocalBlocks(storage.blocks, hold, writer, settings)
      return await work(local)
    } finally {
      if (local !== undefined) await local.#end()
      if (hold !== given) hold?.release()
    }
  }

  /** The bytes are not checked against the CID. A block that cannot be read counts as absent, since a put repairs it. */
  find(cid: CID): Promise<Uint8Array | undefined> {
    return this.#read(cid, (options) => this.#blocks.get(cid, options))
  }

  sizeOf(cid: CID): Promise<number | undefined> {
    return this.#read(cid, (options) => this.#blocks.getSize(cid, options))
  }

  noteDamaged(cid: CID): void {
    this.#damaged.set(cid.multihash.bytes)
  }

  /** Takes a checked block, and resolves once there is room for the next. `onPresent` learns that the repo had it. */
  async keep(cid: CID, bytes: Uint8Array, source: string, onPresent?: () => void): Promise<void> {
    const ended = this.find(cid)
      .then((found) =>
        found !== undefined && equals(found, bytes) ? onPresent?.() : this.#put(cid, bytes, source),
      )
      .catch((error) => {
        this.#failure ??= { error }
      })
    this.#waiting.push({ ended, size: bytes.length })
    this.#waitingBytes += bytes.length
    await this.#waitWhile(
      () => this.#waiting.length > MAX_WAITING.blocks || this.#waitingBytes > MAX_WAITING.bytes,
    )
  }

  /** Resolves once all blocks so far are stored. */
  async drain(): Promise<void> {
    await this.#waitWhile(() => this.#waiting.length > 0)
    await this.#writer.drain()
  }

  /** After `drain`. It pins the root unless the options say not to. */
  finish(root: CID): Promise<void> {
    return this.#writer.finish([root])
  }

  async #waitWhile(isFull: () => boolean): Promise<void> {
    while (isFull()) {
      const first = this.#waiting[0] as { ended: Promise<void>; size: number }
      await first.ended
      // Several requests may have waited for the same block.
      if (this.#waiting[0] !== first) continue
      this.#waiting.shift()
      this.#waitingBytes -= first.size
    }
    if (this.#failure !== undefined) throw this.#failure.error
  }

  async #read<T>(cid: CID, read: (options: Pick<Settings, 'signal'>) => Promise<T>): Promise<T | undefined> {
    const options = { signal: this.#settings.signal }
    try {
      // In a shared repo a hold costs a message, which an absent block does not need.
      if (this.#damaged.has(cid.multihash.bytes) || !(await this.#blocks.has(cid, options))) return undefined
      await this.#hold?.add(cid)
      return await read(options)
    } catch (error) {
      if (hasCode(error, ...UNUSABLE)) return undefined
      throw error
    }
  }

  async #put(cid: CID, bytes: Uint8Array, source: string): Promise<void> {
    const { maxBytes, onProgress } = this.#settings
    if (this.#written.has(cid.multihash.bytes)) return
    if (this.added.bytes + bytes.length > maxBytes)
      throw withAdvice(
        new LimitExceededError(`The missing blocks take more than the limit of ${formatBytes(maxBytes)}.`),
        { kind: 'raiseFetchLimit', text: 'If you want them all, raise maxBytes.' },
      )
    this.#written.set(cid.multihash.bytes)
    this.added.blocks++
    this.added.bytes += bytes.length
    await this.#writer.put(cid, bytes)
    onProgress?.({ ...this.added, source })
  }

  async #end(): Promise<void> {
    await Promise.all(this.#waiting.map(({ ended }) => ended))
    await this.#writer.end()
  }
}
