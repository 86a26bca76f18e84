import { ByteMap } from '@stowage/dag/internal'
import type { Write } from '@stowage/datastore-core'
import { GroupCommit, hasCode, Mutex, nextTurn, WriteOrder } from '@stowage/datastore-core/internal'
import { type Datastore, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ifThereIsRoom } from '../errors.js'
import type { Generation } from '../generation/generation.js'
import type { Claim } from '../pins/link-graph.js'
import { LINK_LISTS, pairsOf } from '../pins/link-lists.js'
import { hasExpired, isCheckedId, isManagedName, type RootPin } from '../pins/pin-format.js'
import { type PinReader, readablePartOf, type StoredPin } from '../pins/pin-reader.js'
import { type PinTally, rootOf } from '../pins/pin-tally.js'
import type { PinnedBlocks } from '../pins/pinned-blocks.js'
import { hasKeys } from '../pins/root-keys.js'
import { proxyEntryOf } from '../pins/tag-format.js'
import type { GcBarrier } from '../retention/gc-barrier.js'
import { compactLists } from './compact-lists.js'
import type { Wanted } from './pin-options.js'
import type { NewPin, PinStore } from './pin-store.js'

/** By how many bytes the link lists that no pin needs may outweigh the others, before a change compacts them. */
const MAX_EXCESS = 4 * 1024 * 1024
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

interface Parts {
  blocks: Datastore
  /** Without the quota. */
  stores: { datastore: Datastore }
  pinReader: PinReader
  pinStore: PinStore
  pinnedBlocks: PinnedBlocks
  barrier: GcBarrier
  generation: Generation
}

/** What is to become of one CID's pins. */
interface Change {
  add?: NewPin
  remove: StoredPin[]
}

interface Request {
  cid: CID
  /** For a proxy pin, which needs no search. */
  existing?: StoredPin[]
  decide(existing: StoredPin[]): Change
  /** What is written with the change: link lists, and the `others` and `commits` of a revision. */
  records?: Uint8Array[]
  others?: Write[]
  commits?: Write[]
}

export interface TagChange extends Pick<Request, 'records' | 'others' | 'commits'> {
  pin?: RootPin | undefined
  oldProxy?: CID | undefined
}

const removal = (cid: CID): Request => ({ cid, decide: (remove) => ({ remove }) })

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

  /** Runs the work on each CID's pins, or on each tag's key, in call order. `add` and `remove` are for use within it. */
  inOrder<T>(subjects: ReadonlyArray<CID | Key>, work: () => Promise<T>): Promise<T> {
    return this.#order.run(
      subjects.map((subject) => (subject instanceof Key ? subject : new Key(subject.bytes))),
      work,
    )
  }

  /** Makes all of the pins or none, and resolves to those that the CIDs then have. The pin of `replaced` goes in the same step. */
  async add(
    cids: readonly CID[],
    details: Wanted,
    records: Uint8Array[],
    replaced?: CID,
  ): Promise<RootPin[]> {
    const pins = cids.map((cid): RootPin => ({ cid, ...details }))
    const seen = new ByteMap(pins.length)
    const firsts = cids.map((cid, at) => seen.getOrSet(cid.bytes, at))
    const requests: Request[] = []
    for (const [at, wanted] of pins.entries()) {
      if (firsts[at] !== at) continue
      const decide = (existing: StoredPin[]): Change => {
        const old = existing.find((old) => !hasExpired(readablePartOf(old)))
        const pin = old === undefined ? wanted : strongerOf(readablePartOf(old), wanted)
        pins[at] = pin
        // The check of a direct pin says nothing of the recursive one that stays.
        return { add: { pin, isChecked: pin.type === wanted.type || isCheckedId(old?.id) }, remove: existing }
      }
      requests.push({ cid: wanted.cid, decide, ...(at === 0 && { records }) })
    }
    if (replaced !== undefined) requests.push(removal(replaced))
    if (requests.length > 0) await this.#join('add', requests)
    return firsts.map((at) => pins[at] as RootPin)
  }

  /** Swaps a tag's proxy pin, with its record in between. */
  async changeTag({ pin, oldProxy, ...writes }: TagChange): Promise<void> {
    const requests: Request[] = []
    // It counts as removed even if Kubo has removed it before, since the tag has kept its blocks until now.
    if (oldProxy !== undefined)
      requests.push({
        ...removal(oldProxy),
        existing: await this.#parts.pinReader.withRecords([proxyEntryOf(oldProxy)]),
      })
    if (pin !== undefined) {
      const add = { pin, isChecked: true, id: proxyEntryOf(pin.cid).id }
      requests.push({ cid: pin.cid, existing: [], decide: () => ({ add, remove: [] }) })
    }
    Object.assign(requests[0] as Request, writes)
    await this.#join(pin === undefined ? 'remove' : 'add', requests)
  }

  /** The stored pins of each CID, between two changes. For many CIDs it costs much less than a query for each. */
  find(cids: CID[]): Promise<StoredPin[][]> {
    return this.#mutex.run(() => this.#parts.pinStore.findMany(cids))
  }

  /** Resolves when the change that is being written has ended. */
  settled(): Promise<void> {
    return this.#mutex.run(async () => {})
  }

  /** For GC. Drops the link lists that no pin needs, unless they are few. */
  async compact(): Promise<void> {
    if (!(await hasKeys(this.#parts.stores.datastore, { under: LINK_LISTS }))) return
    await this.#parts.pinnedBlocks.load()
    await this.#mutex.run(() => this.#compactAbove(0))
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
    const { blocks, pinStore, pinnedBlocks, barrier, generation } = this.#parts
    const existing = await this.#find(requests)
    const changes = requests.map(({ decide }, at) => decide(existing[at] as StoredPin[]))
    const added = changes.flatMap(({ add }) => add ?? [])
    // A crash can leave a CID with two records of one type, and then the pin lasts as long as either.
    const ended = changes.flatMap(({ add, remove }, at) => {
      const left = [add?.pin, ...(existing[at] as StoredPin[]).filter((pin) => !remove.includes(pin))]
      return remove.filter(({ type }) => !left.some((pin) => pin?.type === type)).map(rootOf)
    })
    const lists = pairsOf(requests.flatMap(({ records = [] }) => records))
    if (added.length > 0) await blocks.sync()

    // New roots are counted first, so that the counts of what they share with the old ones never fall to nothing.
    const count = (tally: PinTally, claim: Claim): void => {
      for (const { pin, isChecked, id } of added)
        tally.set(rootOf({ cid: pin.cid, type: pin.type, id }), claim, isChecked || claim === 'kept')
      for (const root of ended) tally.set(root, claim, false)
    }
    // A GC may take an old pin's blocks as soon as it is gone from the store, so nobody may rely on it from here on.
    const change = pinnedBlocks.beginChange((tally) => {
      for (const { value } of lists) tally.addRecord(value)
      count(tally, 'whole')
    })
    try {
      await pinStore.write({
        added,
        removed: changes.flatMap(({ remove }) => remove),
        others: [...lists, ...requests.flatMap(({ others = [] }) => others)],
        commits: requests.flatMap(({ commits = [] }) => commits),
      })
    } catch (error) {
      change.end()
      generation.noteChange()
      throw error
    } finally {
      if (ended.length > 0) barrier.noteUnpin()
    }
    change.end((tally) => count(tally, 'kept'))
    if (added.length > 0) await generation.notePin()
    // The change itself has been made, whatever becomes of this. The next GC tries again, and reports a failure.
    if (ended.length > 0) await Promise.allSettled([this.#compactAbove(MAX_EXCESS)])
  }

  async #find(requests: Request[]): Promise<StoredPin[][]> {
    const unknown = requests.filter(({ existing }) => existing === undefined)
    const found = (await this.#parts.pinStore.findMany(unknown.map(({ cid }) => cid))).values()
    return requests.map(({ existing }) => existing ?? (found.next().value as StoredPin[]))
  }

  async #compactAbove(excess: number): Promise<void> {
    const { pinnedBlocks, stores } = this.#parts
    const tally = pinnedBlocks.loaded
    if (tally === undefined || tally.excess <= excess) return
    // It has lists that are about to be deleted, and would keep others from storing them again.
    pinnedBlocks.forget()
    await ifThereIsRoom(compactLists(stores.datastore, tally))
  }
}
