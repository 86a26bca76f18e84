import { BrokenDagError, type CidLike } from '@stowage/dag'
import { ByteMap, rootAt, toCid, Visits, type WalkItem, type WalkOptions } from '@stowage/dag/internal'
import { inGroups, overlap, quote, throwIfAborted } from '@stowage/datastore-core/internal'
import { InvalidParametersError, type Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { hasExpired, isManagedName, type RootPin } from '../pins/pin-format.js'
import { readablePartOf } from '../pins/pin-reader.js'
import { fingerprintOf, reachOf } from '../pins/reach.js'
import type { Retention } from '../retention/sweep.js'
import type { Expiry } from './expiry.js'
import type { Wanted } from './pin-options.js'
import type { Addition, PinWriter } from './pin-writer.js'

/** Some are checked while others are written. */
const GROUPS_AT_ONCE = 6
/** Each pin remembers its own blocks. Past this many, a walk leaves the later pins of its group to the next. */
const BLOCKS_PER_WALK = 50_000
const ROOTS_PER_WALK = 250

/** Adds a block to a set that is held until the pins have taken over. Gives the delete to wait for, if any. */
type HoldBlock = (blocks: ByteMap, multihash: Uint8Array) => Promise<void> | undefined

/** What changing pins takes. */
export interface Pinning extends Retention {
  readonly pinWriter: PinWriter
  readonly expiry: Expiry
}

export type AddOptions = Pick<WalkOptions, 'signal' | 'isLeaf'>

/** The pins that were made. With `broken`, they are those before the first CID whose DAG is not whole. */
interface Outcome {
  pins: RootPin[]
  broken: BrokenDagError | undefined
}

export async function* addMany(
  repo: Pinning,
  cids: Source<CidLike>,
  wanted: Wanted,
  options: AddOptions,
): AsyncGenerator<RootPin> {
  const stop = options.signal ?? new AbortController().signal
  const outcomes = overlap(
    (busy) => inGroups(cids, (cid) => ({ key: toCid(cid) }), stop, busy),
    async (group) => {
      repo.assertOpen()
      return await addGroup(
        repo,
        group.map(({ key }) => key),
        wanted,
        options,
      )
    },
    GROUPS_AT_ONCE,
  )
  for await (const { pins, broken } of outcomes) {
    for (const pin of pins) yield pin
    if (broken !== undefined) throw broken
  }
}

function addGroup(repo: Pinning, cids: CID[], wanted: Wanted, options: AddOptions): Promise<Outcome> {
  return pinning(repo, cids, wanted, async () => {
    const outcome: Outcome = { pins: [], broken: undefined }
    while (outcome.broken === undefined && outcome.pins.length < cids.length) {
      await withHolds(repo, async (hold) => {
        const { additions, broken } = await check(
          repo,
          cids.slice(outcome.pins.length),
          wanted,
          options,
          hold,
        )
        outcome.pins.push(...(await repo.pinWriter.add(additions)))
        outcome.broken = broken
      })
    }
    return outcome
  })
}

/** Checks every DAG, and only then writes all of the pins in one step. */
export function addAll(repo: Pinning, cids: CID[], wanted: Wanted, options: AddOptions): Promise<RootPin[]> {
  return pinning(repo, cids, wanted, () =>
    withHolds(repo, async (hold) => {
      const all: Addition[] = []
      // The DAGs may overlap, so one set holds them all.
      const shared = cids.length > 1 ? new ByteMap() : undefined
      const holdShared: HoldBlock = (blocks, multihash) => hold(shared ?? blocks, multihash)
      for (let count = ROOTS_PER_WALK; all.length < cids.length; ) {
        const some = cids.slice(all.length, all.length + count)
        const { additions, broken } = await check(repo, some, wanted, options, holdShared)
        if (broken !== undefined) throw broken
        all.push(...additions)
        // What a walk has read of the DAGs that it leaves to the next is wasted.
        count = additions.length < some.length ? additions.length : Math.min(2 * count, ROOTS_PER_WALK)
      }
      return await repo.pinWriter.add(all)
    }),
  )
}

/** Runs after the earlier changes to these pins. Sweeps and closing wait for it. */
function pinning<T>(repo: Pinning, cids: CID[], wanted: Wanted, work: () => Promise<T>): Promise<T> {
  const inOrder = repo.pinWriter.inOrder(cids, async () => {
    if (isManagedName(wanted.name)) for (const cid of cids) await refuseOthersPin(repo, cid, wanted)
    try {
      return await work()
    } finally {
      repo.expiry.note(wanted.expiresAt)
    }
  })
  return repo.track(repo.barrier.walking('pin', inOrder))
}

/** A managed pin is removed by its name, so such a name is never given to someone else's pin. */
async function refuseOthersPin({ pinReader }: Pinning, cid: CID, { name }: Wanted): Promise<void> {
  if (
    (await pinReader.find(cid)).map(readablePartOf).every((pin) => hasExpired(pin) || isManagedName(pin.name))
  )
    return
  throw new InvalidParametersError(
    `${cid} is pinned already, and under the name ${quote(name)} a part of Stowage would take that pin for its own. Choose another name.`,
  )
}

async function withHolds<T>({ barrier }: Pinning, work: (hold: HoldBlock) => Promise<T>): Promise<T> {
  const holds = new Set<ByteMap>()
  try {
    return await work((blocks, multihash) => {
      holds.add(blocks)
      return barrier.hold(blocks, multihash)
    })
  } finally {
    for (const blocks of holds) barrier.release(blocks)
  }
}

/**
 * Walks DAGs together, and gives the pins for the first of them: up to one that is broken, or as many as fit one
 * walk. Each block is held before it is looked for.
 */
async function check(
  repo: Pinning,
  cids: CID[],
  wanted: Wanted,
  options: AddOptions,
  hold: HoldBlock,
): Promise<{ additions: Addition[]; broken: BrokenDagError | undefined }> {
  const depth = wanted.type === 'direct' ? 0 : Infinity
  const roots = new ByteMap(cids.length)
  /** Only for the roots that have links, which spares a pin of one block most of its cost. */
  const beneath = new Map<CID, Visits>()
  let whole = cids
  let broken: BrokenDagError | undefined
  let seen = 0

  const isNew = (cid: CID, levels: number, root: CID): boolean => {
    if (whole !== cids && !whole.includes(root)) return false
    if (cid === root) return true
    if (++seen > BLOCKS_PER_WALK && root !== cids[0]) {
      whole = whole.slice(0, whole.indexOf(root))
      broken = undefined
      return false
    }
    let visits = beneath.get(root)
    if (visits === undefined) {
      visits = new Visits()
      visits.isNew(root, depth)
      beneath.set(root, visits)
    }
    return visits.isNew(cid, levels)
  }
  const before = ({ cid, root }: WalkItem): Promise<void> | undefined =>
    hold(beneath.get(root)?.blocks ?? roots, cid.multihash.bytes)

  const places = cids.map((cid) => rootAt(cid, depth)).reverse()
  // Kubo's GC fails at a CID that it refuses, but only in a recursive pin.
  const walk = { ...options, visits: { isNew }, before, checksCids: depth > 0 }
  for await (const steps of repo.dag.walk([places], walk)) {
    for (const step of steps) {
      if (step.fault === undefined || !whole.includes(step.root)) continue
      whole = whole.slice(0, whole.indexOf(step.root))
      const advice =
        step.fault.problem === 'undecodable' ? 'It was not pinned.' : 'Put all of its blocks first.'
      broken = new BrokenDagError(`Cannot pin ${step.root}`, step, advice)
    }
  }
  throwIfAborted(options.signal)
  const additions = whole.map((cid) => {
    const blocks = beneath.get(cid)?.blocks
    return { pin: { cid, ...wanted }, reach: blocks ? reachOf(blocks) : fingerprintOf(cid.multihash.bytes) }
  })
  return { additions, broken }
}
