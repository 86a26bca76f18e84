import { missingPathError } from '@stowage/disk/internal'
import type { Folder, Range } from '../folder.js'
import { keyEntries } from '../format/records.js'
import { CAR_HEADER } from '../format/section.js'
import type { Layout } from '../state/catalog.js'
import type { IndexFiles } from '../state/index-files.js'
import { Segment } from '../state/segment.js'
import type { Job } from './plan.js'

const MAX_STEP_BYTES = 4 * 1024 * 1024
const MAX_STEP_RECORDS = 4096

/**
 * Copies a job's live records into the spare segment, durably, while writes go on. Damaged records are copied as they
 * are, with their keys and checksums, so they stay known as damaged.
 *
 * Returns a function that gives the segments to take the place of the sources, with all deletes up to its call.
 */
export async function copyLiveRecords(
  { sources, keeps }: Job,
  { seed, spare }: Layout,
  { folder, indexFiles, check }: { folder: Folder; indexFiles: IndexFiles; check(): void },
): Promise<() => Segment[]> {
  const [oldest] = sources as [Segment]
  let first = oldest.first
  let copy: Segment | undefined
  const copied: Array<{ source: Segment; ordinals: number[] }> = []

  for (const source of sources.filter(({ liveCount }) => liveCount > 0)) {
    const ordinals: number[] = []
    copied.push({ source, ordinals })
    let ranges: Range[] = []
    let written = copy?.bytes ?? CAR_HEADER.length
    const writeRanges = async ({ file, bytes: end }: Segment): Promise<void> => {
      check()
      const { bytes, counts } = await folder.readRanges(ranges)
      if (counts.includes(-1)) throw missingPathError(folder.at(source.file))
      await folder.run({ op: 'writeAt', path: folder.at(file), offset: written, bytes })
      ;[ranges, written] = [[], end]
    }

    for (const { ordinal, sequence, key } of keyEntries(
      await indexFiles.keysOf(source, seed),
      source.count,
    )) {
      if (source === oldest && keeps > 0 && ordinal === keeps) first = sequence
      if ((source === oldest && ordinal < keeps) || source.isDead(ordinal)) continue
      if (copy === undefined) {
        copy = new Segment({ origin: oldest.origin, number: spare, first, end: sources.at(-1)?.end })
        await folder.write(copy.file, CAR_HEADER, false)
      }
      const [offset, length] = [source.startOf(ordinal), source.lengthOf(ordinal)]
      const last = ranges.at(-1)
      if (last !== undefined && last.offset + last.length === offset) last.length += length
      else ranges.push({ file: source.file, offset, length })
      copy.add(key, sequence, source.hashOf(ordinal), length, source.checksumOf(ordinal))
      if (ordinals.push(ordinal) % MAX_STEP_RECORDS === 0 || copy.bytes - written >= MAX_STEP_BYTES)
        await writeRanges(copy)
    }
    if (ranges.length > 0) await writeRanges(copy as Segment)
  }

  if (copy !== undefined) {
    await folder.run({ op: 'flushFile', path: folder.at(copy.file) })
    await indexFiles.saveNew(copy, seed)
    await folder.flush()
  }
  return () => {
    let at = 0
    for (const { source, ordinals } of copied)
      for (const ordinal of ordinals) {
        if (source.isDead(ordinal)) copy?.markDead(at)
        at++
      }
    const segments = [
      ...(keeps > 0 ? [startOf(oldest, keeps, copy?.first ?? oldest.end)] : []),
      ...(copy ? [copy] : []),
    ]
    for (const segment of segments) segment.isRenumbered = sources.some(({ isRenumbered }) => isRenumbered)
    return segments
  }
}

/** The first records of a segment. Its index file serves them as it is. */
function startOf(segment: Segment, count: number, end: number): Segment {
  const { origin, number, first } = segment
  const start = new Segment({ origin, number, first, end }, { rows: segment.rows.subarray(0, 3 * count) })
  start.keyBytes = segment.keyBytes
  start.markAllDead(segment.dead)
  return start
}
