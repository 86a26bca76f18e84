import { TimeSlice } from '@stowage/datastore-core/internal'
import type { Commit, Manifest } from '../format/journal.js'
import { HashTable } from './hash-table.js'
import { Segment } from './segment.js'

const RECORDS_PER_STEP = 4096

/** The segments of a store, and the numbers that its next ones get. */
export interface Layout {
  seed: number
  sealed: Segment[]
  open: Segment
  spare: number
}

export function manifestOf({ seed, sealed, open, spare }: Layout): Manifest {
  return {
    seed,
    sealed: sealed.map((segment) => segment.toManifest()),
    open: { number: open.number, first: open.first },
    spare,
  }
}

/** What the journal says, in memory. One change runs at a time, and lookups may run meanwhile. */
export class Catalog {
  readonly table: HashTable = new HashTable()
  layout: Layout = { seed: 0, sealed: [], open: Segment.empty(0, 0), spare: 0 }
  /** Each is called with a commit before it is applied. */
  readonly observers: Set<(commit: Commit) => void> = new Set()
  #byNumber = new Map<number, Segment>()

  /** Oldest first, with the open one last. */
  get segments(): Segment[] {
    return [...this.layout.sealed, this.layout.open]
  }

  /** The bytes of the segments and their indexes. */
  get fileBytes(): number {
    return this.segments.reduce(
      (sum, segment) => sum + (segment.count === 0 ? 0 : segment.bytes + segment.indexFileBytes),
      0,
    )
  }

  segment(number: number): Segment | undefined {
    return this.#byNumber.get(number)
  }

  apply(commit: Commit): void {
    for (const observe of this.observers) observe(commit)
    const { open } = this.layout
    const { kills } = commit
    for (let at = 0; at < kills.length; at += 2)
      this.kill(this.segment(kills[at] as number) as Segment, kills[at + 1] as number)
    const from = open.count
    open.append(commit)
    this.table.add(open, from, open.count)
  }

  kill(segment: Segment, ordinal: number): void {
    if (segment.isDead(ordinal)) return
    this.table.remove(segment, ordinal)
    segment.markDead(ordinal)
  }

  /** New segments come before old ones go, so a lookup meanwhile finds a record that has moved in one place or both. */
  async replace(layout: Layout): Promise<void> {
    const [before, after] = [new Set(this.segments), new Set([...layout.sealed, layout.open])]
    const timeSlice = new TimeSlice()
    const inSteps = async (segment: Segment, step: (from: number, to: number) => void): Promise<void> => {
      for (let from = 0; from < segment.count; from += RECORDS_PER_STEP) {
        step(from, Math.min(from + RECORDS_PER_STEP, segment.count))
        if (timeSlice.isDue) await timeSlice.yieldIfDue()
      }
    }
    if (this.table.size === 0)
      this.table.reserve(layout.sealed.reduce((sum, { liveCount }) => sum + liveCount, 0))
    for (const segment of after)
      if (!before.has(segment)) await inSteps(segment, (from, to) => this.table.add(segment, from, to))

    this.layout = layout
    this.#byNumber = new Map([...after].map((segment) => [segment.number, segment]))
    for (const segment of layout.sealed) segment.dropKeys()
    const retired = [...before].filter((segment) => !after.has(segment))
    for (const segment of retired) segment.isRetired = true
    for (const segment of retired) {
      await inSteps(segment, (from, to) => {
        for (let at = from; at < to; at++) if (!segment.isDead(at)) this.table.remove(segment, at)
      })
      this.table.forget(segment)
    }
  }
}
