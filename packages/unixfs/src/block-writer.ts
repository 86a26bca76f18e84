import type { BlockSink } from '@stowage/dag'
import { noteHashed } from '@stowage/dag/internal'
import { kindOf, nextTurn, TimeSlice, throwIfAborted } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  InvalidParametersError,
  NotSupportedError,
  ReadOnlyError,
} from '@stowage/interface-datastore'
import type { Block, Hold, PinOptions, Repo } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import type { BlockStorage } from './block-storage.js'
import { sharedMemory } from './disk/shared-memory.js'
import { LeafBuffers } from './leaf-buffers.js'

/** Enough to fill the groups that flatfs writes at once, and the next ones. */
const MAX_BYTES_IN_FLIGHT = 64 * 1024 * 1024
const MAX_BLOCKS_IN_FLIGHT = 1024

export interface StoreOptions extends AbortOptions {
  /** Whether to pin the roots, or the name, metadata and expiry to pin them with. The default is `true`. */
  pin?: boolean | Pick<PinOptions, 'name' | 'metadata' | 'expiresAt'> | undefined
  /** A hold of the caller's for the whole DAG, to keep it past the call without a pin. */
  hold?: Hold | undefined
}

/** Writes the blocks of one call, many at a time, and keeps them from GC until it ends. */
export class BlockWriter {
  /** How many blocks it has been given, and how many of the first of those are stored. */
  given = 0
  stored = 0

  readonly #sink: BlockSink | undefined
  readonly #repo: Repo | undefined
  readonly #options: StoreOptions
  readonly #hold: Hold | undefined
  /** A store that takes shared memory is on a local disk, and takes a batch of any size. */
  readonly #isLocal: boolean
  readonly #inFlight: Array<{ ended: Promise<void>; isOver: boolean }> = []
  readonly #timeSlice = new TimeSlice()
  readonly #buffers = new LeafBuffers()
  #gathering: { blocks: Block[]; written: Promise<void> } | undefined
  #bytes = 0
  #failure: { error: unknown } | undefined

  private constructor(storage: BlockStorage | undefined, options: StoreOptions) {
    this.#sink = storage?.sink
    this.#repo = storage?.repo
    this.#options = options
    this.#hold = options.hold ?? this.#repo?.hold()
    this.#isLocal = this.#repo?.blocks.takesSharedMemory === true
  }

  /** Checks the options now, rather than after all the writing. Without a storage, the writer stores nothing. */
  static async to(storage: BlockStorage | undefined, options: StoreOptions): Promise<BlockWriter> {
    const { pin = false, hold } = options
    if (typeof pin !== 'boolean' && (typeof pin !== 'object' || pin === null))
      throw new InvalidParametersError(
        `pin is true, false or { name, metadata, expiresAt }, not ${kindOf(pin)}.`,
      )
    if (storage !== undefined && storage.sink === undefined)
      throw new ReadOnlyError('These blocks can only be read: their source has no put.')
    if (storage !== undefined && storage.repo === undefined && (pin !== false || hold !== undefined))
      throw new NotSupportedError(
        'Only a Repo has pins and holds. Leave out pin and hold, or use unixfs(repo).',
      )
    if (typeof pin === 'object') await storage?.repo?.pins.addAll([], pin)
    return new BlockWriter(storage, options)
  }

  /** Some parts as the bytes of a leaf, which last until it is stored. With `mayShare`, they may be in shared memory. */
  join(parts: readonly Uint8Array[], mayShare: boolean): Uint8Array {
    this.#check()
    return this.#buffers.join(parts, mayShare && this.#isLocal ? sharedMemory : undefined)
  }

  /** Resolves once there is room for the next block. The bytes must be those of the CID, and stay unchanged. */
  async put(cid: CID, bytes: Uint8Array): Promise<void> {
    this.#check()
    this.given++
    const end = (): void => {
      put.isOver = true
      this.#bytes -= bytes.length
      this.#buffers.release(bytes)
      for (; this.#inFlight[0]?.isOver; this.#inFlight.shift()) if (this.#failure === undefined) this.stored++
    }
    const fail = (error: unknown): void => {
      this.#failure ??= { error }
      end()
    }
    const put = { ended: this.#write(cid, bytes).then(end, fail), isOver: false }
    this.#inFlight.push(put)
    this.#bytes += bytes.length
    while (this.#bytes > MAX_BYTES_IN_FLIGHT || this.#inFlight.length >= MAX_BLOCKS_IN_FLIGHT)
      await this.#inFlight[0]?.ended
    if (this.#timeSlice.isDue) await this.#timeSlice.yieldIfDue()
  }

  /** Resolves once all blocks so far are stored. */
  async drain(): Promise<void> {
    await Promise.all(this.#inFlight.map(({ ended }) => ended))
    this.#check()
  }

  /** Stores all blocks, and then pins the roots if that is wanted: all of them, or none. An abort no longer stops that. */
  async finish(roots: CID[]): Promise<void> {
    const { pin = true } = this.#options
    await this.drain()
    const options = { ...(typeof pin === 'object' && pin), hold: this.#hold }
    if (pin !== false) await this.#repo?.pins.addAll(roots, options)
  }

  async end(): Promise<void> {
    // From here on, a leaf's buffer may be another call's.
    this.#failure ??= { error: new Error('the call has ended') }
    await Promise.all(this.#inFlight.map(({ ended }) => ended))
    this.#buffers.end()
    if (this.#hold !== this.#options.hold) this.#hold?.release()
  }

  /** On a local disk, the blocks of one turn go in one call, which costs a fraction of one for each. */
  #write(cid: CID, bytes: Uint8Array): Promise<unknown> {
    const repo = this.#repo
    if (repo === undefined) return this.#putCopy(cid, bytes)
    noteHashed(cid, bytes)
    if (!this.#isLocal) return repo.blocks.put(cid, bytes, { hold: this.#hold })
    if (this.#gathering === undefined) {
      const blocks: Block[] = []
      const written = new Promise(nextTurn).then(() => {
        this.#gathering = undefined
        return repo.blocks.putAll(blocks, { hold: this.#hold })
      })
      this.#gathering = { blocks, written }
    }
    this.#gathering.blocks.push({ cid, bytes })
    return this.#gathering.written
  }

  /** A plain sink may keep the very buffer, which is used again for the next leaf. */
  async #putCopy(cid: CID, bytes: Uint8Array): Promise<void> {
    await this.#sink?.put(cid, new Uint8Array(bytes), {})
  }

  #check(): void {
    if (this.#failure !== undefined) throw this.#failure.error
    throwIfAborted(this.#options.signal)
  }
}
