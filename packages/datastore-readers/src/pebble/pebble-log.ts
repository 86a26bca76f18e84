import { numberOf, writesInBatch } from '@stowage/datastore-level/internal'
import { Damage } from '../frame/findings.js'
import type { Folder } from '../frame/folder.js'
import { Memtable } from '../frame/memtable.js'
import { RecordLog } from '../frame/record-log.js'
import { readOtherKind } from './kinds.js'
import { LogFraming } from './log-framing.js'

/** A write-ahead log, and the writes that have been read from it. */
export class PebbleLog {
  readonly name: string
  readonly memtable = new Memtable()
  /** Both are `undefined` as long as it has no write. */
  firstSequence: number | undefined
  lastSequence: number | undefined
  isClosed = false
  readonly #folder: Folder
  readonly #records: RecordLog

  constructor(folder: Folder, name: string) {
    this.name = name
    this.#folder = folder
    this.#records = new RecordLog(folder, name, new LogFraming(numberOf(name)))
  }

  async readNew(): Promise<void> {
    if (this.isClosed) return
    const { memtable } = this
    const end = await this.#records.readNew(({ bytes, pointerTo }) => {
      for (const { key, sequence, value } of writesInBatch(bytes, readOtherKind)) {
        memtable.set(key, sequence, value && memtable.keep(value, () => pointerTo(value)))
        this.firstSequence ??= sequence
        this.lastSequence = sequence
      }
    })
    // Pebble renames a flushed log and then overwrites it. Through a file that is still open, that looks like an early end.
    if (end === 'torn' && (await this.#folder.sizeOf(this.name)) === undefined)
      throw new Damage(`${this.name} is missing`)
    this.isClosed = end === 'closed'
  }
}
