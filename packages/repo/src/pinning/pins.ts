import type { CidLike } from '@stowage/dag'
import { rootAt, toCid, type WalkItem } from '@stowage/dag/internal'
import {
  abortable,
  checkCall,
  kindOf,
  quote,
  throwIfAborted,
  toOptions,
  withAdvice,
} from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  InvalidParametersError,
  NotFoundError,
  type Source,
} from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Doubt } from '../errors.js'
import { listPins, type Pin, type PinQuery } from '../pins/list-pins.js'
import { hasExpired } from '../pins/pin-format.js'
import { readablePartOf } from '../pins/pin-reader.js'
import type { LookOptions } from '../pins/pinned-blocks.js'
import { PINS_ONLY } from '../retention/delete-guard.js'
import { BlockHold } from '../retention/hold.js'
import { multihashesOf } from '../retention/kept-blocks.js'
import { freeDags } from '../retention/sweep.js'
import { type PinSizes, pinSizes } from '../space/dag-stat.js'
import { addAll, addMany, type Pinning, update } from './add-pins.js'
import type { CheckOptions } from './check-dags.js'
import { type PinOptions, type Wanted, wantedPin } from './pin-options.js'

export interface UnpinOptions extends AbortOptions {
  /** Also removes the pin's blocks, as far as nothing else keeps them. */
  free?: boolean | undefined
  /** Removes the pin only if it has this name, and otherwise rejects with `NotFoundError`. */
  name?: string | undefined
  /** Removes Helia's pin of the CID, even a broken one, and leaves any other. */
  helia?: boolean | undefined
}

/** Kubo's pins. Each change is atomic and durable, and those to one CID take effect in call order. */
export interface Pins {
  /**
   * Rejects with `BrokenDagError` unless all blocks are there. Pinning again keeps a name or metadata that is not
   * given, and never weakens the pin: it does not become direct, or lapse sooner.
   */
  add(cid: CidLike, options?: PinOptions): Promise<Pin>
  /**
   * Pins each CID as `add` does, several times faster, and yields the pins in source order. Runs as it is iterated.
   * If it rejects, the pins that it has yielded stand, and some later ones may.
   */
  addMany(cids: Source<CidLike>, options?: PinOptions): AsyncIterable<Pin>
  /** Pins each CID as `add` does, in one step: after a failure or a crash, either all are pinned or nothing has changed. */
  addAll(cids: readonly CidLike[], options?: PinOptions): Promise<Pin[]>
  /**
   * Moves the pin of `from` to `to` in one step, with its type, name, metadata and expiry. It reads only what differs.
   * Rejects with `NotFoundError` if `from` has no pin.
   */
  update(from: CidLike, to: CidLike, options?: Pick<PinOptions, 'hold' | 'signal'>): Promise<Pin>
  /** Rejects with `NotFoundError` if this very CID has no pin. `freed` is a number of blocks. */
  rm(cid: CidLike, options?: UnpinOptions): Promise<{ freed: number }>
  ls(query?: PinQuery): AsyncIterable<Pin>
  /**
   * Each recursive and direct pin with the size of its DAG. `uniqueBytes` are those that no other pin and no MFS
   * root keeps. It reads the DAGs of all roots once.
   */
  sizes(options?: AbortOptions): Promise<PinSizes>
  /** Whether a pin of any kind keeps the block, Helia's included, or a tag does. */
  isPinned(cid: CidLike, options?: AbortOptions): Promise<boolean>
  /** Why the datastore may have lost pins, as the `reason` of an `UnknownRootsError`, or `undefined` if it has not. */
  doubt(options?: AbortOptions): Promise<Doubt | undefined>
  /**
   * Declares that the pins and the MFS root in the datastore are all that the repo is to keep. That ends an
   * `UnknownRootsError`, and the next GC removes the blocks of any pins that were lost.
   */
  confirm(): Promise<void>
}

interface Unpinning extends Pinning {
  /** Resolves to what the pin has kept, or to `undefined` if Helia has no such pin. */
  unpinHelia(cid: CID, options: AbortOptions): Promise<WalkItem[] | undefined>
}

/** `opened` throws if the repo is not open. */
export function repoPins(opened: () => Unpinning): Pins {
  return {
    async add(cid, options = {}) {
      const [repo, wanted, walk] = adding(opened(), options)
      return (await abortable(addAll(repo, [toCid(cid)], wanted, walk), walk.signal))[0] as Pin
    },
    async addAll(cids, options = {}) {
      const [repo, wanted, walk] = adding(opened(), options)
      if (!Array.isArray(cids))
        throw new InvalidParametersError(`pins.addAll takes a list of CIDs, not ${kindOf(cids)}.`)
      return await abortable(addAll(repo, cids.map(toCid), wanted, walk), walk.signal)
    },
    async *addMany(cids, options = {}) {
      const [repo, wanted, walk] = adding(opened(), options)
      yield* addMany(repo, cids, wanted, walk)
    },
    async update(from, to, options = {}) {
      checkCall('pins.update', options, { hold: 'any' })
      const [repo, , walk] = adding(opened(), options)
      return await abortable(update(repo, toCid(from), toCid(to), walk), walk.signal)
    },
    async rm(cid, options = {}) {
      const repo = opened()
      const { signal } = checkCall('pins.rm', options, { free: 'boolean', name: 'string', helia: 'boolean' })
      repo.assertWritable()
      return await abortable(
        repo.track((options.helia ? removeHelias : remove)(repo, toCid(cid), { ...options })),
        signal,
      )
    },
    async *ls(query) {
      yield* listPins(opened(), query)
    },
    sizes: async (options) => await pinSizes(opened(), options),
    async isPinned(cid: CidLike, given?: LookOptions) {
      const repo = opened()
      const options = toOptions(given)
      return await abortable(repo.track(isPinned(repo, toCid(cid), options, given?.maxAge)), options.signal)
    },
    async doubt(options) {
      const repo = opened()
      return await repo.track(repo.generation.doubt(toOptions(options)))
    },
    async confirm() {
      const repo = opened()
      repo.assertWritable()
      await repo.track(confirm(repo))
    },
  }
}

function adding(repo: Pinning, options: PinOptions): [Pinning, Wanted, CheckOptions] {
  const { signal } = toOptions(options)
  const wanted = wantedPin(options)
  repo.assertWritable()
  return [
    repo,
    wanted,
    { signal, rechecks: true, isLeaf: options.hold && BlockHold.of(options.hold, repo).isLeaf },
  ]
}

async function remove(
  repo: Pinning,
  cid: CID,
  { signal, ...options }: UnpinOptions,
): Promise<{ freed: number }> {
  const [removed] = await repo.pinWriter.inOrder([cid], async () => {
    throwIfAborted(signal)
    if (options.free) await repo.generation.assertCurrent({ signal })
    return await repo.pinWriter.remove(cid, (pin) => options.name === undefined || pin.name === options.name)
  })
  if (removed === undefined) {
    throw withAdvice(
      new NotFoundError(
        `Repo ${repo.path} has no pin of ${cid}${options.name === undefined ? '' : ` with the name ${quote(options.name)}`}.`,
      ),
      { kind: 'listPinsOfBlock', text: 'pins.ls({ cid }) gives the pins that keep that block, if any.' },
    )
  }
  const depth = removed.type === 'direct' ? 0 : Infinity
  return { freed: options.free ? await freeDags(repo, [rootAt(cid, depth)], { signal }) : 0 }
}

async function removeHelias(
  repo: Unpinning,
  cid: CID,
  { signal, free, name }: UnpinOptions,
): Promise<{ freed: number }> {
  if (name !== undefined) throw new InvalidParametersError("Helia's pins have no names. Leave out name.")
  if (free) await repo.generation.assertCurrent({ signal })
  const roots = await repo.unpinHelia(cid, { signal })
  if (roots === undefined) throw new NotFoundError(`Helia has no pin of ${cid} in repo ${repo.path}.`)
  return { freed: free ? await freeDags(repo, roots, { signal }) : 0 }
}

async function isPinned(repo: Pinning, cid: CID, options: AbortOptions, maxAge?: number): Promise<boolean> {
  if (maxAge !== undefined) {
    await repo.removeLapsedPins(options)
    if (await repo.pinnedBlocks.keptLately(cid.multihash.bytes, { ...options, maxAge })) return true
  }
  // A CID's own pin answers without loading every pin's reach.
  if ((await repo.pinReader.find(cid, options)).some((pin) => !hasExpired(readablePartOf(pin)))) return true
  return (
    (await repo.kept.find({ ...options, maxAge, among: multihashesOf([cid]), ignores: PINS_ONLY })).size > 0
  )
}

async function confirm({ generation, gaps }: Pinning): Promise<void> {
  // The pins of an older datastore may have lost blocks to a GC since.
  await gaps.removing([], () => generation.confirm())
}
