import { ByteMap } from '@stowage/dag/internal'
import { GroupCommit, hasCode, Mutex, nextTurn, WriteOrder } from '@stowage/datastore-core/internal'
import { type Datastore, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Generation } from '../generation/generation.js'
import { hasExpired, isManagedName, type RootPin } from '../pins/pin-format.js'
import { readablePartOf, type StoredPin } from '../pins/pin-reader.js'
import type { PinnedBlocks } from '../pins/pinned-blocks.js'
import type { Reaches } from '../pins/reach.js'
import type { GcBarrier } from '../retention/gc-barrier.js'
import type { PinStore, Revision } from './pin-store.js'

const MAX_GROUP_PINS = 500

const endOf = ({ expiresAt }: RootPin): number => expiresAt?.getTime() ?? Infinity

/** Two owners of the same bytes share one pin, and neither may cut the other's short. */
function strongerOf(found: RootPin, wanted: RootPin): RootPin {
  // A managed pin is removed by its name, so it loses that name when anyone else pins it again.
  const { name, ...unnamed } = found
  const old = isManagedName(name) && !isManagedName(wanted.name) ? unnamed : found
  const { expiresAt: _, ...details } = {
    ...old,
    ...wanted,
    ...(old.type === 'recursive' && { type: old.type }),
  }
  const end = Math.max(endOf(wanted), endOf(old))
  return end === Infinity ? details : { ...details, expiresAt: new Date(end) }
}

export interface Addition {
  pin: RootPin
  /** Absent for a pin that keeps the reach that it has. */
  reach: Uint8Array | undefined
}

interface Parts {
  blocks: Datastore
  pinStore: PinStore
  reaches: Reaches
  pinnedBlocks: PinnedBlocks
  barrier: GcBarrier
  generation: Generation
}

/** What is to become of one CID's pins. */
interface Change {
  add?: Addition
  remove: StoredPin[]
}

interface Request {
  cid: CID
  decide(existing: StoredPin[]): Change
}

/** Changes pins in groups, each with one flush of the blocks and one write to the datastore. */
export class PinWriter {
  readonly #parts: Parts
  readonly #order = new WriteOrder()
  readonly #mutex = new Mutex()
  /** Apart, so that a removal is never refused for the room that an addition needs. */
  readonly #commits = { add: this.#groupCommit(), remove: this.#groupCommit() }

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Runs the work on each CID's pins in call order. `add` and `remove` are for use within it. */
  inOrder<T>(cids: CID[], work: () => Promise<T>): Promise<T> {
    return this.#order.run(
      cids.map(({ bytes }) => new Key(bytes)),
      work,
    )
  }

  /** Makes all of the pins or none, and resolves to those that the CIDs then have. Additions of one CID have to be alike. */
  async add(additions: Addition[]): Promise<RootPin[]> {
    const pins = additions.map(({ pin }) => pin)
    const seen = new ByteMap(pins.length)
    const firsts = pins.map(({ cid }, at) => seen.getOrSet(cid.bytes, at))
    const requests: Request[] = []
    for (const [at, { pin: wanted, reach }] of additions.entries()) {
      if (firsts[at] !== at) continue
      const decide = (existing: StoredPin[]): Change => {
        const old = existing.map(readablePartOf).find((old) => !hasExpired(old))
        const pin = old === undefined ? wanted : strongerOf(old, wanted)
        pins[at] = pin
        // The reach of a direct pin is not that of the recursive one that stays.
        return { add: { pin, reach: pin.type === wanted.type ? reach : undefined }, remove: existing }
      }
      requests.push({ cid: wanted.cid, decide })
    }
    if (requests.length > 0) await this.#join('add', requests)
    return firsts.map((at) => pins[at] as RootPin)
  }

  /** Resolves to the pins that it has removed. */
  async remove(cid: CID, which: (pin: RootPin) => boolean = () => true): Promise<StoredPin[]> {
    let remove: StoredPin[] = []
    const decide = (existing: StoredPin[]): Change => {
      remove = existing.filter((stored) => which(readablePartOf(stored)))
      return { remove }
    }
    await this.#join('remove', [{ cid, decide }])
    return remove
  }

  #groupCommit(): GroupCommit<Request> {
    return new GroupCommit({
      commit: (requests) => this.#write(requests),
      // Pins whose walks end together get here a few promise steps apart.
      schedule: (start) => this.#mutex.run(() => new Promise(nextTurn).then(start)),
      maxSize: MAX_GROUP_PINS,
      sizeOf: () => 1,
    })
  }

  async #join(kind: 'add' | 'remove', requests: Request[]): Promise<void> {
    const group = this.#commits[kind].add(requests)
    try {
      await group.committed
    } catch (error) {
      // It may be the others that do not fit.
      if (group.items.length === requests.length || !hasCode(error, 'ERR_QUOTA_EXCEEDED')) throw error
      await this.#mutex.run(() => this.#write(requests))
    }
  }

  async #write(requests: Request[]): Promise<void> {
    const { blocks, pinStore, reaches, pinnedBlocks, barrier, generation } = this.#parts
    const existing = await pinStore.findMany(requests.map(({ cid }) => cid))
    const changes = requests.map(({ decide }, at) => decide(existing[at] as StoredPin[]))
    const adds = changes.flatMap(({ add }) => add ?? [])
    // A crash can leave a CID with two records of one type, and then the pin lasts as long as either.
    const ended = changes.flatMap(({ add, remove }, at) => {
      const left = [add?.pin, ...(existing[at] as StoredPin[]).filter((pin) => !remove.includes(pin))]
      return remove.filter(({ type }) => !left.some((pin) => pin?.type === type))
    })
    const endedReaches = await reaches.stored(ended)

    const revision: Revision = {
      added: adds.map(({ pin }) => pin),
      removed: changes.flatMap(({ remove }) => remove),
      others: [
        ...adds.flatMap(({ pin, reach }) => (reach ? reaches.writesOf(pin, reach) : [])),
        ...ended.flatMap((pin, at) =>
          endedReaches[at] ? reaches.writesOf(pin, endedReaches[at], true) : [],
        ),
      ],
    }
    if (adds.length > 0) await blocks.sync()
    try {
      await pinStore.write(revision)
    } catch (error) {
      pinnedBlocks.forget()
      generation.noteChange()
      throw error
    } finally {
      if (ended.length > 0) barrier.noteUnpin()
    }
    for (const [at, pin] of ended.entries()) pinnedBlocks.removed(pin, endedReaches[at])
    for (const { pin, reach } of adds) if (reach !== undefined) pinnedBlocks.added(pin, reach)
    if (adds.length > 0) await generation.notePin()
  }
}
