import { quote, throwIfAborted } from '@stowage/datastore-core/internal'
import { MalformedError } from '@stowage/datastore-level/internal'
import type { Row, Value, ValuePointer } from '../frame/engine.js'
import { Damage, parsing } from '../frame/findings.js'
import type { Folder } from '../frame/folder.js'
import { sizeOf } from '../frame/merge.js'
import { fileName, splitKey, VERSION_BYTES } from './entries.js'
import { FRAMING_BYTES, LogFile, soundEntry } from './log-entries.js'

const PLACE_BYTES = 12
/** Before its GC deletes a file of the log, badger writes each live value again, under this prefix and the old version. */
const MOVED = '!badger!move'

export type Find = (key: string) => Promise<Row | undefined>

/** Of an entry in the value log. */
export interface Place {
  file: number
  start: number
  end: number
}

export function placeIn(bytes: Uint8Array): Place {
  if (bytes.length !== PLACE_BYTES) throw new MalformedError('a pointer has the wrong length')
  const view = new DataView(bytes.buffer, bytes.byteOffset, PLACE_BYTES)
  const start = view.getUint32(8)
  return { file: view.getUint32(0), start, end: start + view.getUint32(4) }
}

/** The numbered files that hold large values. */
export class ValueLog {
  readonly folder: Folder
  #names: ReadonlySet<string> | undefined
  #files = new Set<number>()
  #newest = -1
  /** The sizes of the files that `check` has verified. */
  readonly #checked = new Map<number, number>()

  constructor(folder: Folder) {
    this.folder = folder
  }

  /** The highest number in the last listing, or -1. */
  get newest(): number {
    return this.#newest
  }

  /** Takes a new listing of the folder. */
  update(names: ReadonlySet<string>): void {
    if (names === this.#names) return
    this.#names = names
    const files = [...names].flatMap((name) => /^(\d{1,10})\.vlog$/.exec(name)?.[1] ?? []).map(Number)
    this.#files = new Set(files)
    this.#newest = files.reduce((a, b) => Math.max(a, b), -1)
  }

  isDeleted(file: number): boolean {
    return file < this.#newest && !this.#files.has(file)
  }

  pointer(key: string, version: number, place: Place): ValuePointer {
    return new ValueInLog(this, key, version, place)
  }

  /** Dead entries count too: badger's GC stops at a damaged one, and then deletes the live ones behind it. */
  async check(signal: AbortSignal | undefined): Promise<void> {
    const newest = this.#newest
    for (const file of this.#files) {
      const name = fileName(file, 'vlog')
      const size = await this.folder.sizeOf(name)
      if (size === undefined || this.#checked.has(file)) continue
      let end = 0
      for await (const entries of new LogFile(this.folder, name, size).entries(0, {
        isNewest: file === newest,
      })) {
        throwIfAborted(signal)
        end = entries.at(-1)?.end ?? end
      }
      this.#checked.set(file, end)
    }
  }

  /** Whether this value is in a table, or in a part of the log that `check` has verified. */
  isChecked(value: Value): boolean {
    return !(value instanceof ValueInLog) || value.place.end <= (this.#checked.get(value.place.file) ?? 0)
  }
}

class ValueInLog implements ValuePointer {
  readonly size: number
  readonly place: Place
  readonly #log: ValueLog
  readonly #key: string
  readonly #version: number

  constructor(log: ValueLog, key: string, version: number, place: Place) {
    this.size = place.end - place.start - FRAMING_BYTES - key.length - VERSION_BYTES
    if (this.size < 0) throw new MalformedError('a pointer is to less than an entry')
    this.place = place
    this.#log = log
    this.#key = key
    this.#version = version
  }

  async read(find: Find): Promise<Uint8Array> {
    const { file, start, end } = this.place
    if (this.#log.isDeleted(file)) return await this.#readMoved(find)
    const name = fileName(file, 'vlog')
    const entry = soundEntry(await this.#log.folder.read(name, start, end), start)
    if (entry?.end === end) {
      const { key, version } = parsing(name, start, () => splitKey(entry.storedKey))
      if (key === this.#key && version === this.#version) return entry.value as Buffer
    }
    throw new Damage(`${name} has a damaged entry at byte ${start}`)
  }

  /** Where the moved value is missing too, badger itself gives an empty one. */
  async #readMoved(find: Find): Promise<Uint8Array> {
    const moved = this.#key.startsWith(MOVED) ? undefined : await find(MOVED + this.#key)
    if (moved?.sequence !== this.#version || moved.value === null || sizeOf(moved.value) !== this.size) {
      const key = Buffer.from(this.#key.replace(/^!badger!move/, ''), 'latin1').toString()
      throw new Damage(
        `${fileName(this.place.file, 'vlog')} is missing, which has the value of ${quote(key)}`,
      )
    }
    return moved.value instanceof Uint8Array ? moved.value : await moved.value.read(find)
  }
}
