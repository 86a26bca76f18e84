import { onEach } from '@stowage/datastore-core/internal'
import type { Call } from '@stowage/disk/internal'
import { type Folder, isDiskFull } from '../folder.js'
import { JOURNAL, JOURNAL_END, NEXT_JOURNAL } from '../format/file-names.js'
import {
  type Commit,
  encodeCommit,
  encodeFrame,
  encodeJournal,
  JOURNAL_HEADER_BYTES,
} from '../format/journal.js'
import { CAR_HEADER } from '../format/section.js'
import { type Catalog, type Layout, manifestOf } from '../state/catalog.js'
import type { IndexFiles } from '../state/index-files.js'
import type { JournalPosition } from '../state/journal-reader.js'
import { Segment } from '../state/segment.js'

/** A commit is large from this share of a segment on. */
const LARGE_SHARE = 1 / 16
const MIN_LARGE_BYTES = 256

export interface StoreParts {
  folder: Folder
  catalog: Catalog
  indexFiles: IndexFiles
  /** A segment is sealed once it has this many bytes. */
  segmentBytes: number
}

/** Writes a journal that holds only a manifest. It counts once `installJournal` has run. */
export async function prepareJournal(folder: Folder, layout: Layout): Promise<Buffer> {
  const journal = encodeJournal(manifestOf(layout))
  await folder.write(NEXT_JOURNAL, journal, true)
  return journal
}

export async function installJournal(folder: Folder): Promise<void> {
  await folder.run({ op: 'rename', path: folder.at(NEXT_JOURNAL), to: folder.at(JOURNAL), replace: true })
  await folder.flush()
}

/**
 * Changes the journal and the catalog together. Its calls must not overlap.
 *
 * After a failed write, the journal on disk may say more or less than the catalog. It is then in doubt, and nothing is
 * added to it or removed on its word until a checkpoint has replaced it with what the catalog says.
 */
export class JournalWriter {
  #isInDoubt: boolean
  readonly #folder: Folder
  readonly #catalog: Catalog
  readonly #indexFiles: IndexFiles
  readonly #largeBytes: number
  #header: Buffer
  #manifestEnd: number
  #end: number
  #hasUnflushed: boolean
  /** The last that this writer has appended. */
  #confirmation: Buffer | undefined
  /** The system reports a failed flush once, and then takes the bytes for written. */
  #lostFlush: unknown
  /** Segments whose files are to be removed or cut, once no journal on disk needs them as they are. */
  readonly #untidy: Segment[] = []

  /** An open segment that is not whole is sealed before the next commit. */
  constructor(
    { folder, catalog, indexFiles, segmentBytes }: StoreParts,
    position: JournalPosition,
    isOpenWhole: boolean,
  ) {
    this.#largeBytes = Math.max(MIN_LARGE_BYTES, LARGE_SHARE * segmentBytes)
    this.#folder = folder
    this.#catalog = catalog
    this.#indexFiles = indexFiles
    this.#header = position.header
    this.#manifestEnd = position.manifestEnd
    this.#end = position.end
    this.#hasUnflushed = isOpenWhole && position.unconfirmed !== undefined
    this.#isInDoubt = !isOpenWhole || position.length > position.end
  }

  get bytes(): number {
    return this.#end
  }

  /** The bytes after the manifest. */
  get commitBytes(): number {
    return this.#end - this.#manifestEnd
  }

  /** Makes sure that the journal on disk says just what the catalog does. */
  async settle(): Promise<void> {
    if (this.#lostFlush !== undefined) throw this.#lostFlush
    if (this.#isInDoubt) await this.checkpoint()
  }

  /** `records` are the sections that the commit adds to the open segment. The journal must be settled. */
  async append(commit: Commit, records: Uint8Array, flush: boolean): Promise<void> {
    const { open } = this.#catalog.layout
    const path = this.#folder.at(open.file)
    if (records.length > 0 && open.count === 0) {
      await this.#folder.write(open.file, CAR_HEADER, true)
      await this.#folder.flush()
    }
    const frame = encodeFrame(this.#header, this.#end, encodeCommit(commit))
    const end = this.#end + frame.length
    const confirmation = encodeFrame(this.#header, end)
    const writes: Call[] =
      records.length > 0 ? [{ op: 'writeAt', path, offset: open.bytes, bytes: records }] : []
    try {
      if (flush && records.length >= this.#largeBytes) await this.#writeWhileFlushing(writes.pop() as Call)
      await this.#folder.inOrder(
        ...writes,
        { op: 'writeAt', path: this.#folder.at(JOURNAL), offset: this.#end, bytes: frame },
        ...(flush ? this.#flushCalls(records.length > 0, end, confirmation) : []),
      )
    } catch (error) {
      const { path: failed, syscall } = error as NodeJS.ErrnoException
      const isOnlyShort = isDiskFull(error) && failed === path && syscall === 'write'
      const [undone] = isOnlyShort
        ? await this.#folder.disk.run([{ op: 'truncate', path, length: open.bytes }])
        : []
      this.#isInDoubt = undone !== true
      throw error
    }
    this.#end = flush ? end + confirmation.length : end
    this.#hasUnflushed = !flush
    if (flush) this.#confirmation = confirmation
    this.#catalog.apply(commit)
  }

  /** Makes durable what was appended without a flush. */
  async flush(): Promise<void> {
    if (this.#lostFlush !== undefined) throw this.#lostFlush
    if (!this.#hasUnflushed) return
    if (this.#isInDoubt) return await this.checkpoint()
    const confirmation = encodeFrame(this.#header, this.#end)
    this.#isInDoubt = true
    await this.#flushing(this.#flushCalls(this.#catalog.layout.open.count > 0, this.#end, confirmation))
    this.#isInDoubt = false
    this.#end += confirmation.length
    this.#hasUnflushed = false
    this.#confirmation = confirmation
  }

  /** Follows the last flush. The store is sound on disk even if this fails. */
  async close(): Promise<void> {
    // So that a write which has failed is not found after the next opening. Either outcome is within the contract.
    await this.settle()
    if (this.#confirmation !== undefined) await this.#folder.write(JOURNAL_END, this.#confirmation, false)
  }

  /**
   * Seals the open segment, and replaces the journal with one that has only a manifest. Compaction gives the `sealed`
   * segments that it has made durable, among which is the spare one. Until the new journal is written, nothing changes.
   */
  async checkpoint(sealed?: Segment[]): Promise<void> {
    if (this.#lostFlush !== undefined) throw this.#lostFlush
    const { layout: before, segments } = this.#catalog
    const { open } = before
    const highest = Math.max(open.number, before.spare)
    const layout = sealed === undefined ? { ...before } : { ...before, sealed, spare: highest + 2 }
    if (open.count > 0) {
      if (this.#hasUnflushed) await this.#flushing([{ op: 'flushFile', path: this.#folder.at(open.file) }])
      await this.#indexFiles.saveNew(open, layout.seed)
      layout.sealed = [...layout.sealed, open]
      layout.open = Segment.empty(highest + 1, open.end)
    }
    const journal = await prepareJournal(this.#folder, layout)

    // A failed commit may have left bytes after the last record.
    if (this.#isInDoubt && open.count > 0) this.#untidy.push(open)
    this.#isInDoubt = true
    await this.#catalog.replace(layout)
    this.#untidy.push(...segments.filter(({ isRetired }) => isRetired))
    await installJournal(this.#folder)
    this.#header = Buffer.from(journal.subarray(0, JOURNAL_HEADER_BYTES))
    this.#manifestEnd = this.#end = journal.length
    this.#isInDoubt = this.#hasUnflushed = false
    await this.#tidy()
  }

  /** Keeps the disk busy with the start of a large write while the rest is copied. A last flush has to follow. */
  async #writeWhileFlushing(write: Call): Promise<void> {
    let isOver = false
    const writing = this.#folder.run(write).finally(() => {
      isOver = true
    })
    const flushing = async (): Promise<void> => {
      while (!isOver) await this.#folder.run({ op: 'flushFile', path: write.path })
    }
    // A failed flush comes first, since it leaves more in doubt than a full disk does.
    await onEach([flushing(), writing], (work) => work)
  }

  #flushCalls(withSegment: boolean, offset: number, confirmation: Buffer): Call[] {
    const path = this.#folder.at(JOURNAL)
    const segment: Call = { op: 'flushFile', path: this.#folder.at(this.#catalog.layout.open.file) }
    return [
      ...(withSegment ? [segment] : []),
      { op: 'flushFile', path },
      { op: 'writeAt', path, offset, bytes: confirmation },
    ]
  }

  /** For flushes of writes that have been acknowledged already. */
  async #flushing(calls: Call[]): Promise<void> {
    try {
      await this.#folder.inOrder(...calls)
    } catch (cause) {
      if ((cause as NodeJS.ErrnoException).syscall !== 'fsync') throw cause
      const problem = `a flush has failed (${(cause as Error).message}), so the writes since the last one may be lost`
      this.#lostFlush = new Error(`${problem}. Close the store and open it again`, { cause })
      throw this.#lostFlush
    }
  }

  /** What is left by a failure or a crash is tidied when the store is next opened. */
  async #tidy(): Promise<void> {
    for (const { number, file, indexFile } of this.#untidy.splice(0)) {
      const length = this.#catalog.segment(number)?.bytes
      if (length === undefined) await Promise.all([this.#folder.remove(file), this.#folder.remove(indexFile)])
      else await cutTo(this.#folder, file, length)
    }
  }
}

/** Never makes a file longer. Gives the length that the file had, or `undefined` if it is missing. */
export async function cutTo(folder: Folder, file: string, length: number): Promise<number | undefined> {
  const size = await folder.sizeOf(file)
  if (size !== undefined && size > length) await folder.run({ op: 'truncate', path: folder.at(file), length })
  return size
}
