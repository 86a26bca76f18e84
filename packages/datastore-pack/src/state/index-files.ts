// An index file only saves reading its segment. One that is missing or damaged is made again from the segment.
import { Mutex } from '@stowage/datastore-core/internal'
import { damagedStore } from '../damage.js'
import { type Folder, isDiskFull } from '../folder.js'
import { carNameOf, indexNameOf } from '../format/file-names.js'
import type { SealedSegment, SegmentName } from '../format/journal.js'
import {
  checksumOfRows,
  decodeIndexFile,
  encodeIndexFile,
  type Records,
  ROW_BYTES,
  wordsOf,
} from '../format/records.js'
import { type Scanned, scanSegment } from '../format/scan.js'
import { Segment } from './segment.js'

export class IndexFiles {
  /** Whether index files may be written now. They may not by a reader, or with the room that a full disk has left. */
  maySave: () => boolean = () => false
  readonly #folder: Folder
  /** A scan has a whole segment in memory. */
  readonly #scans = new Mutex()

  constructor(folder: Folder) {
    this.#folder = folder
  }

  /** Reads only the rows. A file may have more of them than a segment whose end was cut off. */
  async load(entry: SealedSegment, seed: number): Promise<Segment> {
    const { bytes } = await this.#folder.readRanges([
      { file: indexNameOf(entry), offset: 0, length: entry.count * ROW_BYTES },
    ])
    const read = new Segment(entry, { rows: wordsOf(bytes) })
    const segment =
      read.checksum === entry.checksum ? read : await this.#scans.run(() => this.#rebuild(entry, seed))
    segment.dropKeys()
    segment.keyBytes = entry.keyBytes
    segment.markAllDead(Buffer.from(entry.dead, 'base64'))
    return segment
  }

  /** The keys part of a segment's index. It may go on beyond the segment's records. */
  async keysOf(segment: Segment, seed: number): Promise<Buffer> {
    if (segment.keys !== undefined) return segment.keys
    const file = await this.#folder.read(segment.indexFile)
    const index = file && decodeIndexFile(file)
    if (index && checksumOfRows(index.rows.subarray(0, 3 * segment.count)) === segment.checksum)
      return index.keys
    return await this.#scans.run(() => this.#rebuildKeys(segment, seed))
  }

  /** For a segment that has had no index file. A full disk is spared one, unless damage keeps a scan from making it. */
  async saveNew(segment: Segment, seed: number): Promise<void> {
    const keys = segment.keys as Buffer
    if (await this.save(segment, keys)) return
    const { records } = await this.#scans.run(async () =>
      scanOf(await this.#read(segment), segment, seed, false),
    )
    if (records.checksum !== segment.checksum) await this.#write(segment, keys)
  }

  /** Does nothing on a full disk, and then gives `false`. */
  async save(segment: Segment, keys: Buffer): Promise<boolean> {
    if (!this.maySave()) return false
    try {
      await this.#write(segment, keys)
      return true
    } catch (error) {
      if (isDiskFull(error)) return false
      throw error
    }
  }

  #write({ indexFile, rows }: Segment, keys: Buffer): Promise<void> {
    return this.#folder.write(indexFile, encodeIndexFile({ rows, keys }), true)
  }

  async #rebuildKeys(segment: Segment, seed: number): Promise<Buffer> {
    const { records } = await scanOf(await this.#read(segment), segment, seed, false)
    if (!hasSameKeys(records, segment)) throw this.#lost(segment)
    segment.isRenumbered = true
    const keys = records.keys as Buffer
    if (!segment.isRetired) await this.save(segment, keys)
    return keys
  }

  async #rebuild(entry: SealedSegment, seed: number): Promise<Segment> {
    const bytes = await this.#read(entry)
    let { records } = await scanOf(bytes, entry, seed, false)
    if (records.checksum !== entry.checksum) {
      // The segment is damaged too. It is of use if every record is in its place, and its hash tells whether it is sound.
      const checked = await scanOf(bytes, entry, seed, true)
      records = checked.records
      if (
        records.count !== entry.count ||
        records.bytes !== entry.bytes ||
        checked.gaps.length > 0 ||
        checked.hasUnchecked
      )
        throw this.#lost(entry)
    }
    const segment = new Segment(entry, { rows: records.rows })
    segment.isRenumbered = true
    await this.save(segment, records.keys as Buffer)
    return segment
  }

  async #read(segment: Segment | SealedSegment): Promise<Uint8Array> {
    return ((await this.#folder.read(carNameOf(segment))) ?? new Uint8Array()).subarray(0, segment.bytes)
  }

  #lost(segment: SegmentName): Error {
    return damagedStore(`${this.#folder.at(carNameOf(segment))} is missing or damaged, and so is its index.`)
  }
}

/** Each record gets the highest sequence number that it can have had, so no listing in any process takes it for listed. */
function scanOf(
  bytes: Uint8Array,
  { end, count }: Segment | SealedSegment,
  seed: number,
  checksHashes: boolean,
): Promise<Scanned> {
  return scanSegment(bytes, { seed, first: end - count, checksHashes })
}

function hasSameKeys(scanned: Records, known: Records): boolean {
  const { rows } = known
  // A value may be damaged, so the third number of a row may differ.
  return scanned.count === known.count && scanned.rows.every((word, at) => at % 3 === 2 || word === rows[at])
}
