// Decides what compaction rewrites next. Only neighbours are merged, so records stay in the order of writing.
import { MAX_SEGMENT_RECORDS, type Segment } from '../state/segment.js'

/** Unasked, a byte is copied only to free at least another. */
const BACKGROUND_DEAD_SHARE = 1 / 2
const THOROUGH_DEAD_SHARE = 1 / 32
/** As shares of a full segment. Copying this little costs less than the flushes that go with it. */
const CHEAP_SHARE = 1 / 64
const SMALL_SHARE = 1 / 8
const MIN_SMALL_RUN = 8

export interface Policy {
  segmentBytes: number
  /** Whether garbage collection was asked for. */
  isThorough: boolean
}

/** Copies the live records of `sources` into one new segment. The first `keeps` records of the first stay in it. */
export interface Job {
  sources: Segment[]
  keeps: number
  liveCount: number
  liveBytes: number
}

export function isWasteful({ deadBytes, liveBytes }: Segment, { segmentBytes, isThorough }: Policy): boolean {
  if (deadBytes === 0) return false
  if (isThorough && liveBytes <= CHEAP_SHARE * segmentBytes) return true
  return deadBytes >= (deadBytes + liveBytes) * (isThorough ? THOROUGH_DEAD_SHARE : BACKGROUND_DEAD_SHARE)
}

/** Sealing early makes a small segment, which is not worth it for a few dead records unless that was asked for. */
export function shouldSeal(open: Segment, policy: Policy): boolean {
  return (
    isWasteful(open, policy) && (policy.isThorough || open.deadBytes >= CHEAP_SHARE * policy.segmentBytes)
  )
}

/** A job copies at most `room` bytes, or a single record. It leaves alone the segments whose numbers are in `skipped`. */
export function nextJob(
  sealed: Segment[],
  policy: Policy,
  room: number,
  skipped: ReadonlySet<number>,
): Job | undefined {
  const isSmall = ({ liveBytes, liveCount }: Segment): boolean =>
    liveBytes < SMALL_SHARE * policy.segmentBytes && liveCount < SMALL_SHARE * MAX_SEGMENT_RECORDS
  const jobFrom = (start: number): Job => {
    const job: Job = { sources: [], keeps: 0, liveCount: 0, liveBytes: 0 }
    for (let at = start; at < sealed.length; at++) {
      const segment = sealed[at] as Segment
      const fits =
        job.liveBytes + segment.liveBytes <= room && job.liveCount + segment.liveCount <= MAX_SEGMENT_RECORDS
      if (!fits || skipped.has(segment.number) || !(isSmall(segment) || isWasteful(segment, policy))) break
      job.sources.push(segment)
      job.liveCount += segment.liveCount
      job.liveBytes += segment.liveBytes
    }
    return job
  }

  const wasteful = sealed.filter((segment) => !skipped.has(segment.number) && isWasteful(segment, policy))
  if (wasteful.length > 0) {
    // With little room, the segment that gives most for the least copying makes room for the others.
    const isTight = room < policy.segmentBytes
    const share = ({ liveBytes, bytes }: Segment): number => liveBytes / bytes
    const first = wasteful.reduce((best, segment) =>
      isTight && share(segment) < share(best) ? segment : best,
    )
    const job = jobFrom(sealed.indexOf(first))
    return job.sources.length > 0 ? job : tailJob(first, room)
  }
  for (let start = 0; start < sealed.length; start++) {
    const job = jobFrom(start)
    if (job.sources.length >= MIN_SMALL_RUN) return job
  }
  return undefined
}

/** Where a whole copy has no room, the last records are moved, and the file is cut off before them. */
function tailJob(segment: Segment, room: number): Job {
  const job: Job = { sources: [segment], keeps: segment.count, liveCount: 0, liveBytes: 0 }
  for (; job.keeps > 0; job.keeps--) {
    if (segment.isDead(job.keeps - 1)) continue
    const length = segment.lengthOf(job.keeps - 1)
    if (job.liveCount > 0 && job.liveBytes + length > room) break
    job.liveCount++
    job.liveBytes += length
  }
  return job
}
