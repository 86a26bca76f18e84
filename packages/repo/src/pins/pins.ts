import { abortable, checkCall, throwIfAborted, toOptions } from '@stowage/datastore-core/internal'
import { type AbortOptions, NotFoundError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { type CidLike, toCid } from '../block-keys.js'
import type { ByteMap } from '../dag/byte-map.js'
import { rootAt, type WalkOptions } from '../dag/dag.js'
import { Visits } from '../dag/visits.js'
import { BrokenDagError } from '../errors.js'
import { free } from '../gc/collect.js'
import type { OpenRepo } from '../open-repo.js'
import { heliaBlockKey } from './helia-format.js'
import { listPins, type Pin, type PinQuery } from './list-pins.js'
import { salvage } from './pin-book.js'
import { hasExpired, type RootPin } from './pin-format.js'
import { KNOWN_LEAVES, type PinOptions, wantedPin } from './pin-options.js'
import { reachOf } from './reach.js'

export interface UnpinOptions extends AbortOptions {
  /** Also removes the pin's blocks, as far as nothing else keeps them. */
  free?: boolean
}

/** Kubo's pins. Each change is atomic and durable, and those to one CID take effect in call order. */
export interface Pins {
  /**
   * Rejects with `BrokenDagError` unless all blocks are there. Pinning again keeps a name or metadata that is not
   * given, and never weakens the pin: it does not become direct, or lapse sooner.
   */
  add(cid: CidLike, options?: PinOptions): Promise<Pin>
  /** Rejects with `NotFoundError` if this very CID has no pin. `freed` is a number of blocks. */
  rm(cid: CidLike, options?: UnpinOptions): Promise<{ freed: number }>
  ls(query?: PinQuery): AsyncIterable<Pin>
  /** Whether a pin of any kind keeps the block, Helia's included. */
  isPinned(cid: CidLike, options?: AbortOptions): Promise<boolean>
}

/** `opened` throws if the repo is not open. */
export function repoPins(opened: () => OpenRepo): Pins {
  return {
    async add(cid, options = {}) {
      const repo = opened()
      const { signal } = toOptions(options)
      const pin = wantedPin(toCid(cid), options)
      const knownLeaves = (options as { [KNOWN_LEAVES]?: ByteMap })[KNOWN_LEAVES]
      repo.assertWritable()
      const work = repo.pinWriter.inOrder(pin.cid, () => add(repo, pin, { signal, knownLeaves }))
      return await abortable(repo.track(repo.keeper.walking('pin', work)), signal)
    },
    async rm(cid, options = {}) {
      const repo = opened()
      const { signal } = checkCall('pins.rm', options, { free: 'boolean' })
      repo.assertWritable()
      return await abortable(repo.track(remove(repo, toCid(cid), { free: options.free, signal })), signal)
    },
    async *ls(query) {
      yield* listPins(opened(), query)
    },
    async isPinned(cid, given) {
      const repo = opened()
      const options = toOptions(given)
      return await abortable(repo.track(isPinned(repo, toCid(cid), options)), options.signal)
    },
  }
}

/** Each block is held before it is looked for, and until the pin has taken over. */
async function add(repo: OpenRepo, pin: RootPin, { signal, knownLeaves }: WalkOptions): Promise<Pin> {
  const visits = new Visits()
  const held = visits.blocks
  const before = (cid: CID): Promise<void> | undefined => repo.keeper.hold(held, cid.multihash.bytes)
  try {
    const root = rootAt(pin.cid, pin.type === 'direct' ? 0 : Infinity)
    for await (const steps of repo.dag.walk([[root]], { signal, visits, before, knownLeaves })) {
      const broken = steps.find(({ fault }) => fault)
      if (broken !== undefined)
        throw new BrokenDagError(
          `Cannot pin ${pin.cid}`,
          broken,
          broken.fault?.problem === 'undecodable' ? 'Nothing was pinned.' : 'Put all of its blocks first.',
        )
    }
    throwIfAborted(signal)
    return await repo.pinWriter.add(pin, reachOf(held))
  } finally {
    repo.keeper.release(held)
    repo.expiry.note(pin.expiresAt)
  }
}

async function remove(
  repo: OpenRepo,
  cid: CID,
  { signal, ...options }: UnpinOptions,
): Promise<{ freed: number }> {
  const [removed] = await repo.pinWriter.inOrder(cid, async () => {
    throwIfAborted(signal)
    return await repo.pinWriter.remove(cid)
  })
  if (removed === undefined) {
    throw new NotFoundError(
      `Repo ${repo.path} has no pin of ${cid}. pins.ls({ cid }) gives the pins that keep that block, if any.`,
    )
  }
  const depth = removed.type === 'direct' ? 0 : Infinity
  return { freed: options.free ? await free(repo, cid, depth, { signal }) : 0 }
}

async function isPinned(repo: OpenRepo, cid: CID, options: AbortOptions): Promise<boolean> {
  const { bytes } = cid.multihash
  if ((await repo.book.find(cid, options)).some((pin) => !hasExpired(salvage(pin)))) return true
  if (await repo.datastore.has(heliaBlockKey(bytes), options)) return true
  await repo.expiry.catchUp()
  return (await repo.coverage.test())(bytes)
}
