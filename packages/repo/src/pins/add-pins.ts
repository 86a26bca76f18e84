import { inGroups, overlap, throwIfAborted } from '@stowage/datastore-core/internal'
import type { Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { type CidLike, toCid } from '../block-keys.js'
import { ByteMap } from '../dag/byte-map.js'
import { type Place, rootAt, type WalkOptions } from '../dag/dag.js'
import { Visits } from '../dag/visits.js'
import { BrokenDagError } from '../errors.js'
import type { OpenRepo } from '../open-repo.js'
import type { RootPin } from './pin-format.js'
import type { Wanted } from './pin-options.js'
import { printOf, reachOf } from './reach.js'

/** Some are checked while others are written. */
const GROUPS_AT_ONCE = 6
/** Each pin remembers its own blocks. Past this many, a walk leaves the later pins of its group to the next. */
const BLOCKS_PER_WALK = 50_000

type AddOptions = Pick<WalkOptions, 'signal' | 'knownLeaves'>

/** The pins that were made. With `broken`, they are those before the first CID whose DAG is not whole. */
interface Outcome {
  pins: RootPin[]
  broken: BrokenDagError | undefined
}

export async function* addMany(
  repo: OpenRepo,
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

export function addGroup(repo: OpenRepo, cids: CID[], wanted: Wanted, options: AddOptions): Promise<Outcome> {
  const work = repo.pinWriter.inOrder(cids, async () => {
    const outcome = await checkAndWrite(repo, cids, wanted, options)
    while (outcome.broken === undefined && outcome.pins.length < cids.length) {
      const { pins, broken } = await checkAndWrite(repo, cids.slice(outcome.pins.length), wanted, options)
      outcome.pins.push(...pins)
      outcome.broken = broken
    }
    return outcome
  })
  return repo.track(repo.keeper.walking('pin', work))
}

/** The DAGs share one walk. Each block is held before it is looked for, and until its pin has taken over. */
async function checkAndWrite(
  repo: OpenRepo,
  cids: CID[],
  wanted: Wanted,
  options: AddOptions,
): Promise<Outcome> {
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
  const before = ({ cid, root }: Place): Promise<void> | undefined =>
    repo.keeper.hold(beneath.get(root)?.blocks ?? roots, cid.multihash.bytes)

  try {
    const places = cids.map((cid) => rootAt(cid, depth)).reverse()
    for await (const steps of repo.dag.walk([places], { ...options, visits: { isNew }, before })) {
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
      return { pin: { cid, ...wanted }, reach: blocks ? reachOf(blocks) : printOf(cid.multihash.bytes) }
    })
    return { pins: await repo.pinWriter.add(additions), broken }
  } finally {
    for (const hold of [roots, ...[...beneath.values()].map(({ blocks }) => blocks)])
      repo.keeper.release(hold)
    repo.expiry.note(wanted.expiresAt)
  }
}
