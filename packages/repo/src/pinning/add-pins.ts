import { BrokenDagError, type CidLike } from '@stowage/dag'
import { type Step, toCid, Visits } from '@stowage/dag/internal'
import { inGroups, overlap, quote, withAdvice } from '@stowage/datastore-core/internal'
import { InvalidParametersError, NotFoundError, type Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { hasExpired, isCheckedId, isManagedName, type RootPin } from '../pins/pin-format.js'
import { pinOf, readablePartOf } from '../pins/pin-reader.js'
import { isProxyPin } from '../pins/tag-format.js'
import { type Checking, type CheckOptions, checkDags } from './check-dags.js'
import type { Expiry } from './expiry.js'
import type { Wanted } from './pin-options.js'
import type { PinWriter } from './pin-writer.js'

/** Some are checked while others are written. */
const GROUPS_AT_ONCE = 6

/** What changing pins takes. */
export interface Pinning extends Checking {
  readonly pinWriter: PinWriter
  readonly expiry: Expiry
}

/** The pins that were made. With `broken`, they are those before the first CID whose DAG is not whole. */
interface Outcome {
  pins: RootPin[]
  broken?: BrokenDagError | undefined
}

export async function* addMany(
  repo: Pinning,
  cids: Source<CidLike>,
  wanted: Wanted,
  options: CheckOptions,
): AsyncGenerator<RootPin> {
  const stop = options.signal ?? new AbortController().signal
  const outcomes = overlap(
    (busy) => inGroups(cids, (cid) => ({ key: toCid(cid) }), stop, busy),
    async (group) => {
      repo.assertOpen()
      const cids = group.map(({ key }) => key)
      return await pinning(repo, cids, wanted, () => addUpToFault(repo, cids, wanted, options))
    },
    GROUPS_AT_ONCE,
  )
  for await (const { pins, broken } of outcomes) {
    for (const pin of pins) yield pin
    if (broken !== undefined) throw broken
  }
}

/** An earlier DAG may share the broken block, or have another, so those are checked again without it. */
async function addUpToFault(
  repo: Pinning,
  cids: CID[],
  wanted: Wanted,
  options: CheckOptions,
): Promise<Outcome> {
  const { pins, broken } = await addUnlessBroken(repo, cids, wanted, options)
  if (broken === undefined) return { pins }
  const earlier = await addUpToFault(repo, cids.slice(0, cids.indexOf(broken.root)), wanted, options)
  return { pins: earlier.pins, broken: earlier.broken ?? broken }
}

/** Checks every DAG, and only then writes all of the pins in one step. */
export async function addAll(
  repo: Pinning,
  cids: CID[],
  wanted: Wanted,
  options: CheckOptions,
): Promise<RootPin[]> {
  const { pins, broken } = await pinning(repo, cids, wanted, () =>
    addUnlessBroken(repo, cids, wanted, options),
  )
  if (broken !== undefined) throw broken
  return pins
}

/** Moves a pin to another CID in one step, with its type and details. */
export function update(repo: Pinning, from: CID, to: CID, options: CheckOptions): Promise<RootPin> {
  return pinning(repo, [from, to], undefined, async () => {
    const standing = async () =>
      (await repo.pinReader.find(from)).find((pin) => !hasExpired(readablePartOf(pin)) && !isProxyPin(pin))
    const old = await standing()
    if (old === undefined) throw new NotFoundError(`Repo ${repo.path} has no pin of ${from} to update.`)
    const { cid: _, ...wanted } = pinOf(old)
    if (from.equals(to)) return pinOf(old)
    await refuseOthersPins(repo, [to], wanted)
    const base = { cid: from, stands: async () => isCheckedId((await standing())?.id) }
    const { pins, broken } = await addUnlessBroken(repo, [to], wanted, { ...options, base }, from)
    if (broken !== undefined) throw withAdvice(broken, `The pin of ${from} stays.`)
    return pins[0] as RootPin
  })
}

/** Runs after the earlier changes to these pins. Sweeps and closing wait for it. */
function pinning<T>(
  repo: Pinning,
  cids: CID[],
  wanted: Wanted | undefined,
  work: () => Promise<T>,
): Promise<T> {
  const inOrder = repo.pinWriter.inOrder(cids, async () => {
    if (wanted !== undefined) await refuseOthersPins(repo, cids, wanted)
    return await work()
  })
  return repo.track(repo.barrier.walking('pin', inOrder))
}

/** A managed pin is removed by its name, so such a name is never given to someone else's pin. */
async function refuseOthersPins({ pinWriter }: Pinning, cids: CID[], { name }: Wanted): Promise<void> {
  if (!isManagedName(name)) return
  const isOthers = (pin: RootPin): boolean => !hasExpired(pin) && !isManagedName(pin.name)
  const cid = cids[(await pinWriter.find(cids)).findIndex((pins) => pins.map(readablePartOf).some(isOthers))]
  if (cid === undefined) return
  throw new InvalidParametersError(
    `${cid} is pinned already, and under the name ${quote(name)} a part of Stowage would take that pin for its own. Choose another name.`,
  )
}

async function addUnlessBroken(
  repo: Pinning,
  cids: CID[],
  wanted: Wanted,
  options: CheckOptions,
  replaced?: CID,
): Promise<Outcome> {
  const visits = new Visits()
  try {
    const { broken, records } = await checkDags(repo, cids, wanted.type, visits, options)
    if (broken !== undefined) return { pins: [], broken: brokenDag(broken) }
    return { pins: await repo.pinWriter.add(cids, wanted, records, replaced) }
  } finally {
    repo.barrier.release(visits.blocks)
    repo.expiry.note(wanted.expiresAt)
  }
}

function brokenDag(step: Step): BrokenDagError {
  const advice = step.fault?.problem === 'undecodable' ? 'It was not pinned.' : 'Put all of its blocks first.'
  return new BrokenDagError(`Cannot pin ${step.root}`, step, advice)
}
