import { InvalidParametersError } from '@stowage/interface-datastore'
import { type CidLike, toCid } from '../block-keys.js'
import { ByteMap } from '../dag/byte-map.js'
import type { Keeper } from './keeper.js'

/** Keeps blocks from garbage collection and deletion until it is released or the repo closes. */
export interface Hold extends Disposable {
  /** Holds one block, stored or not, without its links. Once this resolves, a block that is there stays. */
  add(cid: CidLike): Promise<void>
  /** Can be repeated. */
  release(): void
}

export class BlockHold implements Hold {
  readonly #keeper: Keeper
  #blocks: ByteMap | undefined = new ByteMap()

  constructor(keeper: Keeper) {
    this.#keeper = keeper
  }

  /** A hold that a caller has passed in. */
  static of(hold: Hold, keeper: Keeper): BlockHold {
    if (hold instanceof BlockHold && hold.#keeper === keeper) return hold
    throw new InvalidParametersError(
      "The option hold takes what this repo's hold() gave since it was last opened.",
    )
  }

  async add(cid: CidLike): Promise<void> {
    await this.take(cid)
  }

  /** Gives the delete to wait for, if one is under way. */
  take(cid: CidLike): Promise<void> | undefined {
    if (this.#blocks === undefined)
      throw new InvalidParametersError('The hold has been released. Take a new one.')
    return this.#keeper.hold(this.#blocks, toCid(cid).multihash.bytes)
  }

  release(): void {
    if (this.#blocks !== undefined) this.#keeper.release(this.#blocks)
    this.#blocks = undefined
  }

  [Symbol.dispose](): void {
    this.release()
  }
}
