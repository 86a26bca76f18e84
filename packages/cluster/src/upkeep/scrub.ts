import { setTimeout as sleep } from 'node:timers/promises'
import { Visits } from '@stowage/dag/internal'
import { Mutex, TimeSlice, throwIfAborted, unlessMissing } from '@stowage/datastore-core/internal'
import { Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Parts as PeerParts } from '../peer/parts.js'
import { decode, encode } from '../state/records.js'
import { checkBlocks } from './check-blocks.js'
import type { PassTotals } from './event-log.js'
import { OpenFaults } from './open-faults.js'

/** In the datastore of the peer's own repo. */
const PROGRESS = new Key('/stowage/cluster/scrub')
const SAVE_EVERY = 10_000
/** A small block costs the disk a seek all the same. */
const MIN_BLOCK_COST = 16 * 1024
/** How far the reads may catch up after a delay. Timers are too coarse for a high rate without it. */
const MAX_CATCH_UP = 50
/** About 30 MB. */
const MAX_VISITS = 500_000
/** A timer cannot wait for a month. */
const MAX_SLEEP = 3_600_000

type Parts = Pick<PeerParts, 'settings' | 'repo' | 'storage' | 'tracker' | 'events'>

/** A pass takes the pins in the order of their CIDs. */
interface Pass extends PassTotals {
  /** The pin that it has reached, and those of its blocks that are still due. */
  cid: string
  due: string[]
}

/** Times are in milliseconds since 1970. */
interface Progress {
  startedAt?: number
  pass?: Pass | undefined
  last?: PassTotals & { endedAt: number }
  /** The tracker forgets its repairs when the peer stops. */
  unmended?: string[]
}

/** Hashes every block that this peer holds for the cluster, at a set pace, and has the tracker mend the damage. */
export class Scrub {
  /** Since this peer started. */
  bytesRead = 0
  readonly damaged: OpenFaults
  readonly #parts: Parts
  readonly #reads = new Mutex()
  #progress: Progress = {}
  #due = new Set<string>()
  #visits = new Visits()
  #nextReadAt = 0
  #savedAt = performance.now()
  #isSaving = true
  #isLoaded = false

  constructor(parts: Parts) {
    this.#parts = parts
    this.damaged = new OpenFaults(parts.tracker)
  }

  /** The last pass that was completed. */
  get last(): Progress['last'] {
    return this.#progress.last
  }

  /** Ends only by rejecting. It can then be called again, and goes on where it was. */
  async run(signal: AbortSignal): Promise<never> {
    if (!this.#isLoaded) await this.#load()
    try {
      for (;;) {
        if (this.#progress.pass === undefined) await this.#awaitNextPass(signal)
        await this.#finishPass(signal)
        await this.#save()
      }
    } finally {
      await this.#save()
    }
  }

  async #load(): Promise<void> {
    const { repo, tracker, settings } = this.#parts
    const bytes = await unlessMissing(repo.datastore.get(PROGRESS))
    try {
      this.#progress = { ...(bytes && decode<Progress>(bytes)) }
    } catch (cause) {
      settings.onError(new Error("The scrub's saved progress is damaged, so it starts over.", { cause }))
    }
    this.#due = new Set(this.#progress.pass?.due)
    for (const cid of this.#progress.unmended ?? []) if (tracker.held.has(cid)) this.#mend(cid)
    this.#isLoaded = true
  }

  /** A full repo refuses this write, and has to be checked all the same. */
  async #save(): Promise<void> {
    const { repo, settings } = this.#parts
    this.#savedAt = performance.now()
    const unmended = await this.damaged.list()
    const pass = this.#progress.pass && { ...this.#progress.pass, due: [...this.#due] }
    try {
      await repo.datastore.put(PROGRESS, encode({ ...this.#progress, pass, unmended }))
      this.#isSaving = true
    } catch (cause) {
      if (this.#isSaving)
        settings.onError(
          new Error(`The scrub cannot save its progress. ${(cause as Error).message}`, { cause }),
        )
      this.#isSaving = false
    }
  }

  async #awaitNextPass(signal: AbortSignal): Promise<void> {
    // A start that lies in the future was noted by a clock that was wrong.
    const startedAt = Math.min(this.#progress.startedAt ?? -Infinity, Date.now())
    await sleepUntil(startedAt + this.#parts.settings.scrubInterval, Date.now, signal)
    this.#progress.startedAt = Date.now()
  }

  async #finishPass(signal: AbortSignal): Promise<void> {
    const { tracker, events } = this.#parts
    this.#progress.pass ??= { cid: '', due: [], pins: 0, bytes: 0, damaged: 0, unchecked: 0 }
    const [pass, timeSlice] = [this.#progress.pass, new TimeSlice()]
    this.#visits = new Visits()
    for (const cid of [...tracker.held.keys()].filter((cid) => cid >= pass.cid).sort()) {
      if (cid !== pass.cid) this.#due = new Set([cid])
      pass.cid = cid
      if (this.#due.size > 0) await this.#check(cid, pass, signal)
      this.#due.clear()
      await timeSlice.yieldIfDue()
    }
    this.#visits = new Visits()
    const { cid: _cid, due: _due, ...totals } = pass
    Object.assign(this.#progress, { pass: undefined, last: { ...totals, endedAt: Date.now() } })
    if (totals.pins > 0) events.scrubbed(totals)
  }

  async #check(cid: string, pass: Pass, signal: AbortSignal): Promise<void> {
    const { repo, storage, tracker, events } = this.#parts
    const direct = tracker.held.get(cid)
    if (direct === undefined) return
    const isHeld = (): boolean => tracker.held.get(cid) === direct
    const read = async (block: CID): Promise<Uint8Array | undefined> =>
      isHeld() ? await this.#reads.run(() => this.#readPaced(block, pass, signal)) : undefined
    const [due, visits, { formats }] = [this.#due, this.#visits, repo.blocks]
    const [outcome] = await Promise.allSettled([checkBlocks({ due, direct, visits, formats, read, signal })])
    const isWhole = outcome.status === 'fulfilled' && outcome.value
    // A check that has failed leaves blocks among the visits that are not known to be sound.
    if (!isWhole || visits.blocks.size > MAX_VISITS) this.#visits = new Visits()

    if (outcome.status === 'rejected') {
      throwIfAborted(signal)
      // If the whole storage is down, this rejects, and the pass waits for it at this pin.
      await storage.space({ signal })
      if (!isHeld()) return
      pass.unchecked++
      events.pin('unchecked', cid, outcome.reason)
    } else if (!isWhole) {
      // GC may take the blocks of a pin that is being removed or narrowed.
      const [report] = await tracker.reports([cid], {})
      if (!isHeld() || report?.status.startsWith('unpin')) return
      pass.damaged++
      if (this.#mend(cid)) events.pin('damaged', cid)
    }
    pass.pins++
  }

  /** Returns whether the damage is news. */
  #mend(cid: string): boolean {
    this.#parts.tracker.mend(cid)
    return this.damaged.add(cid)
  }

  async #readPaced(cid: CID, pass: Pass, signal: AbortSignal): Promise<Uint8Array | undefined> {
    const { storage, settings } = this.#parts
    if (performance.now() > this.#savedAt + SAVE_EVERY) await this.#save()
    await sleepUntil(this.#nextReadAt, () => performance.now(), signal)
    const start = Math.max(this.#nextReadAt, performance.now() - MAX_CATCH_UP)
    let size = 0
    try {
      const bytes = await storage.get(cid, { signal })
      size = bytes?.length ?? 0
      return bytes
    } finally {
      this.#nextReadAt = start + (1000 * Math.max(size, MIN_BLOCK_COST)) / settings.scrubRate
      this.bytesRead += size
      pass.bytes += size
    }
  }
}

async function sleepUntil(time: number, now: () => number, signal: AbortSignal): Promise<void> {
  while (now() < time) await sleep(Math.min(MAX_SLEEP, Math.ceil(time - now())), undefined, { signal })
}
