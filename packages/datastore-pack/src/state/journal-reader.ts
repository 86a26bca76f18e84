import { Mutex, mapConcurrently, TimeSlice } from '@stowage/datastore-core/internal'
import { missingPathError } from '@stowage/disk/internal'
import { damagedStore } from '../damage.js'
import type { Folder, Range } from '../folder.js'
import { JOURNAL, JOURNAL_END } from '../format/file-names.js'
import {
  type Commit,
  decodeCommit,
  decodeFrames,
  decodeManifest,
  JOURNAL_HEADER_BYTES,
  offsetOfCopy,
  type SealedSegment,
} from '../format/journal.js'
import { bytesOf, checksumOf, keyEntries, Records } from '../format/records.js'
import { hasKey, matchesCid, readHead } from '../format/section.js'
import type { Catalog } from './catalog.js'
import type { IndexFiles } from './index-files.js'
import { Segment } from './segment.js'

const HEADER: Range = { file: JOURNAL, offset: 0, length: JOURNAL_HEADER_BYTES }

/** How far a journal has been read. */
export interface JournalPosition {
  header: Buffer
  manifestEnd: number
  /** The end of the last frame that counts. */
  end: number
  /** More than `end` if a torn frame follows, or one whose records are torn. */
  length: number
  /** Where the frames that no flush is known to cover begin, in the journal and in the open segment. */
  unconfirmed?: { frames: number; records: number } | undefined
}

/** Two reads, and how to tell from them that nothing has been written since the catalog was brought up to date. */
export interface Probe {
  ranges: Range[]
  isUnchanged(bytes: Uint8Array, counts: Int32Array): boolean
}

/** Brings a catalog up to the journal on disk, which another process may be writing. It changes no journal. */
export class JournalReader {
  position: JournalPosition = { header: Buffer.alloc(0), manifestEnd: 0, end: 0, length: 0 }
  readonly #folder: Folder
  readonly #catalog: Catalog
  readonly #indexFiles: IndexFiles
  readonly #turns = new Mutex()
  #queued: Promise<void> | undefined
  /** The journal is known to have been durable up to here. */
  #minEnd = 0

  constructor(folder: Folder, catalog: Catalog, indexFiles: IndexFiles) {
    this.#folder = folder
    this.#catalog = catalog
    this.#indexFiles = indexFiles
  }

  /** When it resolves, the catalog has all that was acknowledged before the call. */
  refresh(): Promise<void> {
    this.#queued ??= this.#turns.run(() => {
      this.#queued = undefined
      return this.#catchUp()
    })
    return this.#queued
  }

  /** Looks at the catalog while no refresh is half done. */
  whileSettled<T>(look: () => T): Promise<T> {
    return this.#turns.run(async () => look())
  }

  /** A journal is never changed in place, so its header and its length tell its content. */
  probe(): Probe {
    const { header, length } = this.position
    return {
      ranges: [HEADER, { file: JOURNAL, offset: length, length: 1 }],
      isUnchanged: (bytes, counts) => counts[1] === 0 && header.equals(bytes.subarray(0, header.length)),
    }
  }

  /** What goes wrong while the writer replaces the journal is no damage: the files of the old one are being removed. */
  async #catchUp(): Promise<void> {
    for (let tail = await this.#readTail(); ; tail = undefined) {
      // First, so that it is no newer than the journal.
      const lastEnd = tail ? undefined : await this.#folder.read(JOURNAL_END)
      const journal = tail ?? (await this.#folder.read(JOURNAL))
      if (journal === undefined) throw missingPathError(this.#folder.at(JOURNAL))
      const header = tail ? this.position.header : journal.subarray(0, JOURNAL_HEADER_BYTES)
      const isReplaced = async (): Promise<boolean> =>
        !header.equals((await this.#folder.readRanges([HEADER])).bytes.subarray(0, header.length))
      try {
        await this.#replay(tail ?? (await this.#loadManifest(journal, lastEnd)))
        if (this.position.end === this.position.length || !(await isReplaced())) return
      } catch (error) {
        if (!(await isReplaced())) throw error
      }
    }
  }

  /** What follows the last frame that counts. `undefined` if the journal is not the one that was last read. */
  async #readTail(): Promise<Buffer | undefined> {
    const { header, end } = this.position
    const size = end === 0 ? undefined : await this.#folder.sizeOf(JOURNAL)
    if (size === undefined || size < end) return undefined
    const { bytes, counts } = await this.#folder.readRanges([
      HEADER,
      { file: JOURNAL, offset: end, length: size - end },
    ])
    const read = bytesOf(bytes)
    return header.equals(read.subarray(0, header.length))
      ? read.subarray(header.length, header.length + (counts[1] as number))
      : undefined
  }

  /** Returns the rest of the journal. */
  async #loadManifest(journal: Buffer, lastEnd: Buffer | undefined): Promise<Buffer> {
    const { header, manifest, end } = decodeManifest(journal, this.#folder.at(JOURNAL))
    const { seed, open, spare } = manifest
    const sealed = await mapConcurrently(
      manifest.sealed,
      (entry) => this.#known(entry) ?? this.#indexFiles.load(entry, seed),
    )
    await this.#catalog.replace({ seed, sealed, open: Segment.empty(open.number, open.first), spare })
    for (const [at, segment] of sealed.entries())
      for (const ordinal of segment.killedIn(Buffer.from(manifest.sealed[at]?.dead as string, 'base64')))
        this.#catalog.kill(segment, ordinal)
    this.position = { header, manifestEnd: end, end, length: end }
    this.#minEnd = offsetOfCopy(header, lastEnd)
    return journal.subarray(end)
  }

  /** A commit that was read before its flush may have failed, and the records that it killed are then alive again. */
  #known(entry: SealedSegment): Segment | undefined {
    const segment = this.#catalog.segment(entry.number)
    const dead = Buffer.from(entry.dead, 'base64')
    const isSame =
      segment?.checksum === entry.checksum && segment.first === entry.first && segment.end === entry.end
    return isSame && segment.dead.every((byte, at) => (byte & ~(dead[at] ?? 0)) === 0) ? segment : undefined
  }

  async #replay(tail: Buffer): Promise<void> {
    const { position } = this
    const length = position.end + tail.length
    const { frames, isDamaged } = decodeFrames(position.header, tail, position.end)
    const soundEnd = frames.at(-1)?.end ?? position.end
    if (isDamaged || soundEnd < this.#minEnd)
      throw damagedStore(`${this.#folder.at(JOURNAL)} is damaged at byte ${soundEnd}.`)
    const lastFlush = frames.findLastIndex(({ body }) => body.length === 0)
    const timeSlice = new TimeSlice()
    for (const [at, { start, end, body }] of frames.entries()) {
      if (body.length === 0) position.unconfirmed = undefined
      else {
        const commit = decodeCommit(body)
        if (at > lastFlush && !(await this.#isWritten(commit))) break
        position.unconfirmed ??= { frames: start, records: this.#catalog.layout.open.bytes }
        this.#catalog.apply(commit)
      }
      position.end = end
      if (timeSlice.isDue) await timeSlice.yieldIfDue()
    }
    position.length = length
  }

  /** Without a flush between them, a power cut can keep a commit and lose its records. */
  async #isWritten(commit: Commit): Promise<boolean> {
    const { file, bytes: offset } = this.#catalog.layout.open
    const records = new Records(commit, offset)
    if (records.count === 0) return true
    const length = records.bytes - offset
    const { bytes, counts } = await this.#folder.readRanges([{ file, offset, length }])
    if (counts[0] !== length) return false
    for (const { ordinal, key } of keyEntries(commit.keys)) {
      const start = records.startOf(ordinal) - offset
      const head = readHead(bytes, start)
      if (head?.end !== start + records.lengthOf(ordinal) || !hasKey(bytes, head, key)) return false
      if (checksumOf(bytes.subarray(head.valueStart, head.end)) !== records.checksumOf(ordinal)) return false
      if (head.isWrapped && !matchesCid(bytes, start, head)) return false
    }
    return true
  }
}
