import { BrokenDagError, type CidLike } from '@stowage/dag'
import { ByteMap, isProvenLeaf, rootAt, type Step, toCid } from '@stowage/dag/internal'
import { abortable, checkCall } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Retention } from './sweep.js'

export interface HoldOptions extends AbortOptions {
  /** Also holds all that the block links to, as far as that is in the repo. The default is `false`. */
  recursive?: boolean | undefined
}

/** Keeps blocks from garbage collection and deletion until it is released or the repo closes. */
export interface Hold extends Disposable {
  /** Holds one block, stored or not, without its links. Once this resolves, a block that is there stays. */
  add(cid: CidLike): Promise<void>
  /**
   * With `recursive`, it rejects with `BrokenDagError` if the links of a stored block cannot be read, and still
   * holds all that it has found.
   */
  add(cid: CidLike, options: HoldOptions | undefined): Promise<void>
  /**
   * Holds a whole DAG at once, without reading it. It is only for a DAG that a pin, a tag or MFS keeps at this moment, and that
   * is to outlast a change to that root, as while it is being read.
   */
  retain(cid: CidLike): void
  /**
   * In a shared repo, waits until the holds that asked for this name earlier have been released, or have had two seconds each.
   * It excludes nobody. It lets processes that read, change and compare-and-set one thing take turns, so that none keeps losing.
   */
  takeTurn(name: string): Promise<void>
  /** Can be repeated. */
  release(): void
}

export const releasedHold = (): Error =>
  new InvalidParametersError('The hold has been released. Take a new one.')
export const foreignHold = (): Error =>
  new InvalidParametersError("The option hold takes what this repo's hold() gave since it was last opened.")

export class BlockHold implements Hold {
  readonly #repo: Retention
  /** By multihash: the codec under which the block has no links, or 0 if that is not known. */
  #blocks: ByteMap | undefined = new ByteMap()

  constructor(repo: Retention) {
    this.#repo = repo
  }

  /** A hold that a caller has passed in. */
  static of(hold: Hold, repo: Retention): BlockHold {
    if (hold instanceof BlockHold && hold.#repo === repo) return hold
    throw foreignHold()
  }

  async add(cid: CidLike, options?: HoldOptions): Promise<void> {
    // `cids.map(hold.add, hold)` passes an index.
    if (typeof options !== 'object') return await this.take(cid)
    const { signal } = checkCall('hold.add', options, { recursive: 'boolean' })
    if (!options.recursive) return await this.take(cid)
    const repo = this.#repo
    repo.assertOpen()
    await abortable(repo.track(repo.barrier.walking('pin', this.#takeDag(cid, { signal }))), signal)
  }

  async #takeDag(root: CidLike, { signal }: AbortOptions): Promise<void> {
    let broken: Step | undefined
    const options = { signal, checksLeaves: false, before: ({ cid }: Step) => this.take(cid) }
    for await (const steps of this.#repo.dag.walk([[rootAt(toCid(root))]], options))
      broken ??= steps.find(({ fault }) => fault !== undefined && fault.problem !== 'missing')
    if (broken !== undefined)
      throw new BrokenDagError(`Cannot hold all of ${root}`, broken, 'What that block links to is not held.')
  }

  /** Gives the delete to wait for, if one is under way. */
  take(cid: CidLike): Promise<void> | undefined {
    return this.#repo.barrier.hold(this.#inForce(), toCid(cid).multihash.bytes)
  }

  retain(cid: CidLike): void {
    this.#repo.barrier.holdDag(this.#inForce(), toCid(cid))
  }

  async takeTurn(): Promise<void> {}

  #inForce(): ByteMap {
    if (this.#blocks !== undefined) return this.#blocks
    throw releasedHold()
  }

  /** For a put. A block that is seen to have no links need not be read again to pin it. */
  takePut(cid: CID, bytes: Uint8Array): void {
    // The put follows any delete that is under way, so there is nothing to wait for.
    void this.take(cid)
    if (isProvenLeaf(cid, bytes)) this.#blocks?.set(cid.multihash.bytes, cid.code)
  }

  readonly isLeaf = (cid: CID): boolean =>
    cid.code !== 0 && this.#blocks?.get(cid.multihash.bytes) === cid.code

  release(): void {
    if (this.#blocks !== undefined) this.#repo.barrier.release(this.#blocks)
    this.#blocks = undefined
  }

  [Symbol.dispose](): void {
    this.release()
  }
}
