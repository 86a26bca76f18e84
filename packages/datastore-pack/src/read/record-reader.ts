// The table in memory knows only hashes, so each lookup reads its record: the key is checked there, and so is the value.
import { hasCode, TimeSlice } from '@stowage/datastore-core/internal'
import type { RangesRead } from '@stowage/disk/internal'
import { damagedRecord } from '../damage.js'
import type { Folder, Range } from '../folder.js'
import { checksumOf, hashOf } from '../format/records.js'
import { hasKey, keyIn, MAX_HEAD_BYTES, readHead, type StoredKey, sectionLength } from '../format/section.js'
import type { Catalog } from '../state/catalog.js'
import type { Location } from '../state/hash-table.js'
import type { JournalReader, Probe } from '../state/journal-reader.js'

const MAX_TRIP_BYTES = 4 * 1024 * 1024
/** A buffer for each small value would cost more than reading it. A value that is kept keeps no more than this. */
const SHARED_BYTES = 16 * 1024

export interface Query {
  key: StoredKey
  withValue: boolean
  /** Whether a small value may share its buffer with others that are read with it. */
  mayShare?: boolean
}

/** A live record that has the key of a query, or may have it and cannot be read. */
export interface Match extends Location {
  size: number
  value: Uint8Array | undefined
  failure: Error | undefined
}

/** A live record that has the hash of a query. */
interface Candidate extends Match, Range {
  query: Query
  /** The place of its query among those of the call. */
  place: number
  hasOtherKey: boolean
}

export class RecordReader {
  readonly #folder: Folder
  readonly #catalog: Catalog
  readonly #journal: JournalReader | undefined
  /** Answers that arrive one after another are handled in one turn of the event loop, however long that gets. */
  readonly #timeSlice = new TimeSlice()
  #shared = new ArrayBuffer(0)
  #sharedUsed = 0

  /** With `journal`, each answer is as new as the journal on disk was at the time of the call. */
  constructor(folder: Folder, catalog: Catalog, journal?: JournalReader) {
    this.#folder = folder
    this.#catalog = catalog
    this.#journal = journal
  }

  /** The matches of each query, or `undefined`. A key has more than one only while compaction is moving it. */
  async find(queries: readonly Query[]): Promise<Array<Match[] | undefined>> {
    const journal = this.#journal
    for (let mayBeStale = journal !== undefined; ; mayBeStale = false) {
      const look = (): { candidates: Candidate[]; probe: Probe | undefined } => ({
        candidates: this.#candidatesFor(queries),
        probe: mayBeStale ? journal?.probe() : undefined,
      })
      const { candidates, probe } = journal === undefined ? look() : await journal.whileSettled(look)
      const isCurrent = await this.#readAll(candidates, probe)
      if (this.#timeSlice.isDue) await this.#timeSlice.yieldIfDue()
      const failed = candidates.filter(({ failure }) => failure !== undefined)
      if (journal !== undefined && (!isCurrent || failed.length > 0)) await journal.refresh()
      if (!isCurrent || failed.some(({ segment }) => segment.isRetired)) continue

      const matches: Array<Match[] | undefined> = new Array(queries.length).fill(undefined)
      for (const candidate of candidates) {
        if (candidate.hasOtherKey) continue
        const others = matches[candidate.place]
        matches[candidate.place] = others === undefined ? [candidate] : [...others, candidate]
      }
      return matches
    }
  }

  #candidatesFor(queries: readonly Query[]): Candidate[] {
    const candidates: Candidate[] = []
    const { table, layout } = this.#catalog
    let place = 0
    const add = (segment: Location['segment'], ordinal: number): void => {
      const query = queries[place] as Query
      const length = segment.lengthOf(ordinal)
      candidates.push({
        segment,
        ordinal,
        size: 0,
        value: undefined,
        failure: undefined,
        file: segment.file,
        offset: segment.startOf(ordinal),
        length: query.withValue ? length : Math.min(length, MAX_HEAD_BYTES),
        query,
        place,
        hasOtherKey: false,
      })
    }
    for (; place < queries.length; place++)
      table.find(hashOf((queries[place] as Query).key, layout.seed), add)
    return candidates.sort((a, b) => a.segment.number - b.segment.number)
  }

  /** `false` if the probe finds that the journal has changed. */
  async #readAll(candidates: Candidate[], probe: Probe | undefined): Promise<boolean> {
    const trips: Array<Promise<boolean>> = []
    let [start, bytes] = [0, 0]
    for (let at = 0; at < candidates.length - 1; at++) {
      bytes += (candidates[at] as Candidate).length
      if (bytes < MAX_TRIP_BYTES) continue
      trips.push(this.#read(candidates.slice(start, at + 1)))
      ;[start, bytes] = [at + 1, 0]
    }
    if (candidates.length > 0 || probe !== undefined) trips.push(this.#read(candidates.slice(start), probe))
    return (await Promise.all(trips)).every(Boolean)
  }

  async #read(candidates: Candidate[], probe?: Probe): Promise<boolean> {
    const first = probe?.ranges ?? []
    let read: RangesRead
    try {
      read = await this.#folder.readRanges(probe === undefined ? candidates : [...first, ...candidates])
    } catch (error) {
      // A bad sector costs only the records that lie in it.
      if (!hasCode(error, 'EIO') || candidates.length === 0) throw error
      if (candidates.length + first.length === 1) (candidates[0] as Candidate).failure = error as Error
      else for (const candidate of candidates) await this.#read([candidate])
      return probe === undefined || (await this.#read([], probe))
    }
    if (probe?.isUnchanged(read.bytes, read.counts) === false) return false
    // Values of earlier reads have been given away, and their buffer may have been transferred.
    this.#sharedUsed = this.#shared.byteLength
    let at = first.reduce((sum, { length }) => sum + length, 0)
    for (let n = 0; n < candidates.length; n++) {
      const candidate = candidates[n] as Candidate
      const problem = this.#examine(candidate, read.bytes, at, read.counts[first.length + n] as number)
      if (problem !== undefined) {
        const { file, offset, length, query } = candidate
        const headLength = sectionLength(query.key, length) - length
        candidate.failure = damagedRecord(
          this.#folder.at(file),
          offset,
          problem,
          read.bytes.slice(at + headLength, at + length),
        )
      }
      at += candidate.length
    }
    return true
  }

  /** Fills in the candidate from what was read, or says what is wrong with it. */
  #examine(candidate: Candidate, bytes: Uint8Array, at: number, count: number): string | undefined {
    const { segment, ordinal, query } = candidate
    if (count < candidate.length) return count < 0 ? 'is gone with its file' : 'is cut short'
    const head = readHead(bytes, at)
    if (head?.end !== at + segment.lengthOf(ordinal)) return 'is damaged'
    if (!hasKey(bytes, head, query.key)) {
      candidate.hasOtherKey =
        hashOf(keyIn(bytes, head), this.#catalog.layout.seed) === segment.hashOf(ordinal)
      return candidate.hasOtherKey ? undefined : 'is damaged'
    }
    candidate.size = head.end - head.valueStart
    if (!query.withValue) return undefined
    const view = bytes.subarray(head.valueStart, head.end)
    if (checksumOf(view) !== segment.checksumOf(ordinal)) return 'is damaged'
    candidate.value =
      query.mayShare && view.length <= SHARED_BYTES / 4 ? this.#sharedCopy(view) : view.slice()
    return undefined
  }

  #sharedCopy(value: Uint8Array): Uint8Array {
    if (this.#sharedUsed + value.length >= this.#shared.byteLength) {
      this.#shared = new ArrayBuffer(SHARED_BYTES)
      this.#sharedUsed = 0
    }
    const copy = new Uint8Array(this.#shared, this.#sharedUsed, value.length)
    copy.set(value)
    this.#sharedUsed += value.length
    return copy
  }
}

/** `undefined` if the key is absent. It throws if its only record cannot be read. */
export function soundMatch(matches: Match[] | undefined): Match | undefined {
  if (matches === undefined) return undefined
  for (const match of matches) if (match.failure === undefined) return match
  throw matches[0]?.failure
}
