import { MalformedError } from '@stowage/datastore-level/internal'
import type { Value } from '../frame/engine.js'
import { Damage, parsing } from '../frame/findings.js'
import { Memtable } from '../frame/memtable.js'
import { checkFlags, FLAGS, fileName, hasExpired, splitKey } from './entries.js'
import { type LogEntry, LogFile } from './log-entries.js'
import type { Place, ValueLog } from './value-log.js'

type Write = { key: string; version: number; value: Value | null; expiresAt: number }

/** Follows the writes that are in no table yet. The value log is also badger's write-ahead log, and has them all. */
export class Replay {
  readonly memtable = new Memtable()
  /** The last entry that the tables cover, if there is one. */
  readonly head: Place | undefined
  readonly #log: ValueLog
  /** Where the last whole transaction ends. When badger restarts, it cuts off what follows. */
  #file: number
  #position: number
  /** Of that file when it was last read to its end, so that a torn end is not read again for every call. */
  #stamp: string | undefined
  #expiring: Write[] = []
  #nextExpiry = Infinity

  constructor(log: ValueLog, head: Place | undefined) {
    this.#log = log
    this.head = head
    this.#file = head?.file ?? 0
    this.#position = head?.end ?? 0
  }

  /** Brings the memtable up to date. */
  async readNew(): Promise<void> {
    const { newest } = this.#log
    // A new database gets its manifest before its log.
    if (newest === -1 && this.head === undefined) return
    // A file was whole before the next was made, and the listing is older than these reads.
    for (; this.#file < newest; this.#file++, this.#position = 0) await this.#readFile({ isNewest: false })
    await this.#readFile({ isNewest: true })
    if (hasExpired(this.#nextExpiry)) this.#expire()
  }

  async #readFile({ isNewest }: { isNewest: boolean }): Promise<void> {
    const name = fileName(this.#file, 'vlog')
    const { size, stamp } = await this.#log.folder.stampOf(name)
    if (isNewest && stamp === this.#stamp) return
    const transaction: Write[] = []
    for await (const entries of new LogFile(this.#log.folder, name, size).entries(this.#position, {
      isNewest,
    }))
      for (const entry of entries) parsing(name, entry.start, () => this.#take(entry, transaction))
    if (!isNewest && (transaction.length > 0 || size === 0)) throw new Damage(`${name} is cut short`)
    this.#stamp = stamp
  }

  /** The values that GC moves are in no transaction, and count at once. */
  #take({ start, end, flags, expiresAt, storedKey, value }: LogEntry, transaction: Write[]): void {
    checkFlags(flags)
    const { key, version } = splitKey(storedKey)
    const isInTransaction = (flags & (FLAGS.inTransaction | FLAGS.endsTransaction)) !== 0
    if (transaction.length > 0 && !(isInTransaction && version === transaction[0]?.version))
      throw new MalformedError('a transaction has no end')

    if (flags & FLAGS.endsTransaction) {
      if (transaction.length === 0 || value?.toString('latin1') !== String(version))
        throw new MalformedError('a transaction ends that has not begun')
    } else {
      const pointer = () => this.#log.pointer(key, version, { file: this.#file, start, end })
      const kept = flags & FLAGS.delete ? null : value ? this.memtable.keep(value, pointer) : pointer()
      transaction.push({ key, version, value: kept, expiresAt })
      if (isInTransaction) return
    }
    for (const write of transaction.splice(0)) this.#apply(write)
    this.#position = end
  }

  #apply(write: Write): void {
    this.memtable.set(write.key, write.version, write.value)
    if (write.expiresAt === 0) return
    this.#expiring.push(write)
    this.#nextExpiry = Math.min(this.#nextExpiry, write.expiresAt)
  }

  /** A write that has expired becomes a delete of the same version, so a newer write of its key stays. */
  #expire(): void {
    const waiting: Write[] = []
    for (const write of this.#expiring) {
      if (hasExpired(write.expiresAt)) this.memtable.set(write.key, write.version, null)
      else waiting.push(write)
    }
    this.#expiring = waiting
    this.#nextExpiry = waiting.reduce((next, { expiresAt }) => Math.min(next, expiresAt), Infinity)
  }
}
