import type { CidLike } from '@stowage/dag'
import { ByteMap, decodeCid, toCid } from '@stowage/dag/internal'
import { kindOf } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { foreignHold, type Hold, type HoldOptions, releasedHold } from '../retention/hold.js'
import type { Caller, CallOptions } from './caller.js'
import type { Request } from './messages.js'

const BLOCKS_PER_MESSAGE = 10_000

/** The holds of one process. The owner applies them, and they are kept here too, for the next owner. */
export class SharedHolds {
  readonly caller: Caller
  readonly inForce = new Set<SharedHold>()

  constructor(caller: Caller) {
    this.caller = caller
  }

  /** A call's options, with the hold's number in its place. `puts` are the blocks that the call adds to the hold. */
  forCall<Options extends { hold?: Hold | undefined }>(
    options: Options | undefined,
    puts: CID[] = [],
  ): CallOptions | undefined {
    if (options instanceof SharedHold)
      throw new InvalidParametersError('Pass a hold as { hold }, not by itself.')
    const hold = options?.hold
    if (hold === undefined) return options as CallOptions | undefined
    if (!(hold instanceof SharedHold) || hold.holds !== this) throw foreignHold()
    for (const cid of puts) hold.note(cid)
    return { ...options, hold: hold.id }
  }

  *asRequests(): Generator<Request> {
    for (const hold of this.inForce) yield* hold.asRequests()
  }
}

export class SharedHold implements Hold {
  readonly holds: SharedHolds
  readonly id: number
  /** By the bytes of their CIDs. */
  #blocks: ByteMap | undefined
  #dags: CID[] = []

  constructor(holds: SharedHolds) {
    this.holds = holds
    this.id = holds.caller.nextId()
    holds.inForce.add(this)
    this.#tell([])
  }

  async add(given: CidLike, options?: HoldOptions): Promise<void> {
    const cid = toCid(given)
    // `cids.map(hold.add, hold)` passes an index.
    const own = typeof options === 'object' ? options : undefined
    this.note(cid)
    // The next owner holds the DAG by its root. It is noted now, since a walk that fails still holds what it has found.
    if (own?.recursive === true) this.#dags.push(cid)
    await this.holds.caller.call('addToHold', [cid], { ...own, hold: this.id })
  }

  retain(given: CidLike): void {
    const cid = toCid(given)
    this.#assertInForce()
    this.#dags.push(cid)
    this.#tell([cid])
  }

  async takeTurn(name: string): Promise<void> {
    if (typeof name !== 'string')
      throw new InvalidParametersError(`The name of a turn is text, not ${kindOf(name)}.`)
    await this.holds.caller.call('takeTurn', [name], { hold: this.id })
  }

  release(): void {
    this.#blocks = undefined
    this.#dags = []
    if (this.holds.inForce.delete(this)) this.holds.caller.notify({ type: 'release', hold: this.id })
  }

  [Symbol.dispose](): void {
    this.release()
  }

  /** For a block that a call is about to add. */
  note(cid: CID): void {
    this.#assertInForce()
    this.#blocks ??= new ByteMap()
    this.#blocks.set(cid.bytes)
  }

  *asRequests(): Generator<Request> {
    let blocks: CID[] = []
    for (const bytes of this.#blocks?.keys() ?? []) {
      if (blocks.push(decodeCid(bytes)) < BLOCKS_PER_MESSAGE) continue
      yield { type: 'hold', hold: this.id, blocks, dags: [] }
      blocks = []
    }
    yield { type: 'hold', hold: this.id, blocks, dags: this.#dags }
  }

  #tell(dags: CID[]): void {
    this.holds.caller.notify({ type: 'hold', hold: this.id, blocks: [], dags })
  }

  #assertInForce(): void {
    if (!this.holds.inForce.has(this)) throw releasedHold()
  }
}
