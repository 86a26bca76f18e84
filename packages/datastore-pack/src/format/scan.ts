// Finds a segment's records without its index.
import { TimeSlice } from '@stowage/datastore-core/internal'
import { checksumOf, hashOf, Records } from './records.js'
import { CAR_HEADER, type Head, keyIn, matchesCid, readHead } from './section.js'

export interface Scanned {
  records: Records
  /** The ordinals of the runs of bytes that are no record. Each stands among the records, with an empty key. */
  gaps: number[]
  /** Whether a record was taken on trust, because its hash function is not SHA-256. */
  hasUnchecked: boolean
}

/**
 * With `checksHashes`, a record whose block fails its hash gets a checksum that its value does not have, so it reads
 * as damaged. Sequence numbers count from `first`.
 */
export async function scanSegment(
  file: Uint8Array,
  { seed, first, checksHashes }: { seed: number; first: number; checksHashes: boolean },
): Promise<Scanned> {
  const scanned: Scanned = { records: new Records(), gaps: [], hasUnchecked: false }
  const { records, gaps } = scanned
  const timeSlice = new TimeSlice()
  const wholeAt = (at: number): Head | undefined => {
    const head = readHead(file, at)
    return head !== undefined && head.end <= file.length ? head : undefined
  }
  const leadsOn = ({ end }: Head): boolean => end === file.length || readHead(file, end) !== undefined
  const endGap = (at: number): void => {
    if (at <= records.bytes) return
    gaps.push(records.count)
    records.add(new Uint8Array(), first + records.count, 0, at - records.bytes, 0)
  }

  for (let at = CAR_HEADER.length; at < file.length; ) {
    if ((at === records.bytes || at % 4096 === 0) && timeSlice.isDue) await timeSlice.yieldIfDue()
    const head = wholeAt(at)
    const matches = head !== undefined && checksHashes ? matchesCid(file, at, head) : undefined
    // Within a gap, bytes that only look like a record could swallow real ones.
    const mayBeDamaged = at === records.bytes || matches === undefined
    if (head === undefined || !(matches || (mayBeDamaged && leadsOn(head)))) {
      at++
      continue
    }
    endGap(at)
    scanned.hasUnchecked ||= matches === undefined
    const key = keyIn(file, head)
    const checksum = checksumOf(file.subarray(head.valueStart, head.end))
    records.add(
      key,
      first + records.count,
      hashOf(key, seed),
      head.end - at,
      matches === false ? ~checksum : checksum,
    )
    at = head.end
  }
  endGap(file.length)
  return scanned
}
