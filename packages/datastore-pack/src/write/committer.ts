import type { Write } from '@stowage/datastore-core'
import { GroupCommit, type Mutex, onEach } from '@stowage/datastore-core/internal'
import { copyToShared } from '@stowage/disk/internal'
import { checksumOf, hashOf, KEY_ENTRY_BYTES, keyEntries, Records } from '../format/records.js'
import { type StoredKey, sectionLength, storedKeyOf, writeHead } from '../format/section.js'
import type { Match, Query, RecordReader } from '../read/record-reader.js'
import { MAX_SEGMENT_RECORDS, type Segment } from '../state/segment.js'
import type { JournalWriter, StoreParts } from './journal-writer.js'
import type { Reserve } from './reserve.js'

const MAX_COMMIT_CHANGES = 4096
const MAX_COMMIT_BYTES = 16 * 1024 * 1024
/** Opening replays the commits since the last checkpoint. */
const MAX_JOURNAL_BYTES = 8 * 1024 * 1024
/** Only a checkpoint gives a journal's room back, and the reserve has to last until then. */
const MAX_JOURNAL_BYTES_ON_FULL_DISK = 32 * 1024

/** A put, or a delete if it has no value. */
interface Change extends Query {
  value: Uint8Array | null
  checksum: number
  /** The length of its section. */
  length: number
  /** The records that it makes dead. */
  replaces: Match[] | undefined
}

export interface WriterParts extends StoreParts {
  reader: RecordReader
  journal: JournalWriter
  reserve: Reserve
  /** Held for every change to the catalog. */
  mutex: Mutex
}

/** Turns writes into commits. Those that arrive during a commit, from whichever calls, share the next one and its flushes. */
export class Committer {
  readonly #parts: WriterParts
  readonly #flushes: boolean
  /** Deletes go apart, so that they do not fail with a put that a full disk refuses. */
  readonly #puts: GroupCommit<Change>
  readonly #deletes: GroupCommit<Change>
  #buffer: Buffer = Buffer.alloc(0)

  constructor(parts: WriterParts, flushes: boolean) {
    this.#parts = parts
    this.#flushes = flushes
    const grouped = (commit: (changes: Change[]) => Promise<void>): GroupCommit<Change> =>
      new GroupCommit({
        commit,
        schedule: (start) => this.#schedule(start),
        maxSize: MAX_COMMIT_BYTES,
        sizeOf: ({ length }) => Math.max(length, MAX_COMMIT_BYTES / MAX_COMMIT_CHANGES),
      })
    this.#puts = grouped((changes) => this.#commit(changes))
    this.#deletes = grouped((changes) => parts.reserve.orRelease(() => this.#commit(changes)))
  }

  /** No two writes in flight may have the same key. */
  async write(writes: readonly Write[]): Promise<void> {
    const [puts, deletes]: [Change[], Change[]] = [[], []]
    for (const write of writes) (write.value === null ? deletes : puts).push(changeOf(write))
    const committed = [
      ...(deletes.length > 0 ? [this.#deletes.add(deletes).committed] : []),
      ...(puts.length > 0 ? [this.#puts.add(puts).committed] : []),
    ]
    await (committed.length === 1 ? committed[0] : onEach(committed, (commit) => commit))
  }

  /** A group that need not wait for another gathers the writes of this tick. One that has waited begins at once. */
  #schedule(start: () => Promise<void>): Promise<void> {
    const gathered = new Promise(process.nextTick)
    return this.#parts.mutex.run(() => gathered.then(start))
  }

  async #commit(all: Change[]): Promise<void> {
    const { catalog, reader, journal, reserve, segmentBytes } = this.#parts
    // Even a write that changes nothing in the catalog relies on the journal saying the same.
    await journal.settle()
    const matches = await reader.find(all)
    if (matches.some((found) => found?.some(hasFailed))) await this.#dropOtherKeys(all, matches)
    const changes = all.filter((change, at) => {
      change.replaces = matches[at]
      return !isDone(change)
    })
    for (let at = 0; at < changes.length; ) {
      const adds = (changes[at] as Change).value !== null
      if (adds) await reserve.fill()
      const { count, bytes } = catalog.layout.open
      const isFull = count >= MAX_SEGMENT_RECORDS || (count > 0 && bytes >= segmentBytes)
      const maxJournal = reserve.isReleased ? MAX_JOURNAL_BYTES_ON_FULL_DISK : MAX_JOURNAL_BYTES
      if ((adds && isFull) || journal.commitBytes > maxJournal) await journal.checkpoint()
      const part = this.#partOf(changes, at)
      await this.#append(part)
      at += part.length
    }
  }

  /** A record that cannot be read may be that of another key with the same hash, and readable later. Its index tells. */
  async #dropOtherKeys(changes: Change[], matches: Array<Match[] | undefined>): Promise<void> {
    const { catalog, indexFiles } = this.#parts
    const inDoubt = new Map<Segment, Array<{ match: Match; at: number }>>()
    for (const [at, found] of matches.entries())
      for (const match of found?.filter(hasFailed) ?? []) {
        if (!inDoubt.has(match.segment)) inDoubt.set(match.segment, [])
        inDoubt.get(match.segment)?.push({ match, at })
      }
    for (const [segment, unread] of inDoubt) {
      const keys = Array.from(
        keyEntries(await indexFiles.keysOf(segment, catalog.layout.seed)),
        ({ key }) => key,
      )
      for (const { match, at } of unread) {
        if (Buffer.compare(keys[match.ordinal] as StoredKey, (changes[at] as Change).key) === 0) continue
        const others = matches[at]?.filter((other) => other !== match)
        matches[at] = others?.length ? others : undefined
      }
    }
  }

  /** As many changes as one commit and the open segment take, and at least one. */
  #partOf(changes: Change[], start: number): Change[] {
    const { catalog, segmentBytes } = this.#parts
    const { open } = catalog.layout
    if (changes[start]?.value === null) return changes.slice(start, start + MAX_COMMIT_CHANGES)
    const last = Math.min(
      changes.length,
      start + Math.min(MAX_COMMIT_CHANGES, MAX_SEGMENT_RECORDS - open.count),
    )
    let room = Math.min(MAX_COMMIT_BYTES, segmentBytes - open.bytes)
    let end = start
    do room -= (changes[end++] as Change).length
    while (end < last && room > 0)
    return changes.slice(start, end)
  }

  #append(changes: Change[]): Promise<void> {
    const { catalog, journal } = this.#parts
    const { open, seed } = catalog.layout
    const target = this.#bufferOf(changes.reduce((sum, { length }) => sum + length, 0))
    const added = new Records({}, open.bytes)
    if (changes[0]?.value !== null)
      added.makeRoom(
        changes.length,
        changes.reduce((sum, { key }) => sum + KEY_ENTRY_BYTES + key.length, 0),
      )
    const kills: number[] = []
    let at = 0
    for (const { key, value, checksum, length, replaces } of changes) {
      if (replaces !== undefined)
        for (const { segment, ordinal } of replaces) kills.push(segment.number, ordinal)
      if (value === null) continue
      at = copyToShared(value, target, writeHead(target, at, key, value))
      added.add(key, open.end + added.count, hashOf(key, seed), length, checksum)
    }
    const commit = { rows: added.rows, keys: added.keys as Buffer, kills: Int32Array.from(kills) }
    return journal.append(commit, target.subarray(0, at), this.#flushes)
  }

  /** The disk's thread reads shared memory without a copy. A buffer that only a huge value needs is not kept. */
  #bufferOf(length: number): Buffer {
    if (length > 2 * MAX_COMMIT_BYTES) return Buffer.allocUnsafeSlow(length)
    if (length > this.#buffer.length)
      this.#buffer = Buffer.from(new SharedArrayBuffer(length <= 2 ** 16 ? 2 ** 16 : 2 * MAX_COMMIT_BYTES))
    return this.#buffer
  }
}

const hasFailed = ({ failure }: Match): boolean => failure !== undefined

function changeOf(write: Write): Change {
  const { value } = write
  const key = storedKeyOf(write.key)
  return value === null
    ? { key, withValue: false, value, checksum: 0, length: 0, replaces: undefined }
    : {
        key,
        withValue: true,
        value,
        checksum: checksumOf(value),
        length: sectionLength(key, value.length),
        replaces: undefined,
      }
}

/** Whether the store already is as the change would leave it. A put over a damaged record is not, and so repairs it. */
function isDone({ value, replaces }: Change): boolean {
  if (value === null || replaces === undefined) return value === null && replaces === undefined
  return replaces.every((match) => match.value !== undefined && Buffer.compare(match.value, value) === 0)
}
