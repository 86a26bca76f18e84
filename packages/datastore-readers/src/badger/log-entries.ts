// An entry of the value log has a header, a key with its version, a value, and a CRC32C of those three.
import { Checksum } from '@stowage/datastore-level/internal'
import { Damage } from '../frame/findings.js'
import { type Folder, WINDOW_BYTES } from '../frame/folder.js'
import { FLAGS, VERSION_BYTES } from './entries.js'

/** The lengths of the key and the value, the time of expiry, badger's flags and the application's. */
const HEADER_BYTES = 18
const CHECKSUM_BYTES = 4
export const FRAMING_BYTES = HEADER_BYTES + CHECKSUM_BYTES
const MAX_KEY_BYTES = 0x10000

/** The entry that ends a transaction has this key, and as its value the version in decimal. */
const END_KEY = '!badger!txn'
const MAX_END_BYTES = FRAMING_BYTES + END_KEY.length + VERSION_BYTES + 20

export interface LogEntry {
  start: number
  end: number
  flags: number
  expiresAt: number
  /** With its version. */
  storedKey: string
  /** `undefined` if it is too large to be read in passing. */
  value: Buffer | undefined
}

/** Of the entry that these bytes begin with. */
function lengthOf(bytes: Buffer): number {
  return FRAMING_BYTES + bytes.readUInt32BE(0) + bytes.readUInt32BE(4)
}

function isPlausible(header: Buffer): boolean {
  const keyBytes = header.readUInt32BE(0)
  const isEnd = ((header[16] as number) & FLAGS.endsTransaction) !== 0
  return (
    keyBytes > VERSION_BYTES && keyBytes <= MAX_KEY_BYTES && (!isEnd || lengthOf(header) <= MAX_END_BYTES)
  )
}

/** Takes bytes that reach at least to the key's end. */
function entryOf(bytes: Buffer, start: number): LogEntry {
  const [keyEnd, length] = [HEADER_BYTES + bytes.readUInt32BE(0), lengthOf(bytes)]
  return {
    start,
    end: start + length,
    flags: bytes[16] as number,
    expiresAt: bytes.readUInt32BE(8) * 2 ** 32 + bytes.readUInt32BE(12),
    storedKey: bytes.toString('latin1', HEADER_BYTES, keyEnd),
    value: length <= bytes.length ? bytes.subarray(keyEnd, length - CHECKSUM_BYTES) : undefined,
  }
}

/** The entry that these bytes begin with, if they have all of it and it matches its checksum. */
export function soundEntry(bytes: Buffer, start: number): LogEntry | undefined {
  if (bytes.length < HEADER_BYTES || !isPlausible(bytes) || lengthOf(bytes) > bytes.length) return undefined
  const end = lengthOf(bytes) - CHECKSUM_BYTES
  const isSound = new Checksum().add(bytes.subarray(0, end)).unmasked === bytes.readUInt32BE(end)
  return isSound ? entryOf(bytes, start) : undefined
}

/** One file of the value log, up to the size that it had when it was looked at. */
export class LogFile {
  readonly #folder: Folder
  readonly #name: string
  readonly #size: number

  constructor(folder: Folder, name: string, size: number) {
    this.#folder = folder
    this.#name = name
    this.#size = size
  }

  /** The entries from a position on, in groups. Only the newest file may end in a write that was not finished. */
  async *entries(from: number, { isNewest }: { isNewest: boolean }): AsyncGenerator<LogEntry[]> {
    if (from > this.#size) throw new Damage(`${this.#name} ends before byte ${from}`)
    for (let at = from; at < this.#size; ) {
      const window = await this.#folder.read(this.#name, at, Math.min(at + WINDOW_BYTES, this.#size))
      const entries: LogEntry[] = []
      for (
        let entry = soundEntry(window, at);
        entry;
        entry = soundEntry(window.subarray(entry.end - at), entry.end)
      )
        entries.push(entry)
      if (entries.length === 0) {
        const large = await this.#largeEntry(window, at)
        if (large !== undefined) entries.push(large)
        else if (isNewest && (await this.#isTorn(window, at))) return
        else throw new Damage(`${this.#name} has a damaged entry at byte ${at}`)
      }
      at = (entries.at(-1) as LogEntry).end
      yield entries
    }
  }

  /** Verifies it in parts, so that a damaged length takes no memory. */
  async #largeEntry(window: Buffer, at: number): Promise<LogEntry | undefined> {
    if (window.length < HEADER_BYTES || !isPlausible(window)) return undefined
    const end = at + lengthOf(window)
    if (end > this.#size) return undefined
    const checksum = new Checksum()
    for await (const part of this.#folder.windows(this.#name, at, end - CHECKSUM_BYTES)) checksum.add(part)
    const stored = await this.#folder.read(this.#name, end - CHECKSUM_BYTES, end)
    return checksum.unmasked === stored.readUInt32BE() ? entryOf(window, at) : undefined
  }

  /**
   * A write that was not finished passes the end of the file, or after a power cut ends in zeros. An entry with a
   * damaged length can look the same, but then some transaction ends after it.
   */
  async #isTorn(window: Buffer, at: number): Promise<boolean> {
    if (window.length < HEADER_BYTES) return true
    const isCut = isPlausible(window) && at + lengthOf(window) > this.#size
    const lastBytes = await this.#folder.read(this.#name, this.#size - CHECKSUM_BYTES, this.#size)
    return (isCut || lastBytes.readUInt32BE() === 0) && !(await this.#hasTransactionEnd(at))
  }

  async #hasTransactionEnd(from: number): Promise<boolean> {
    for (let start = from; start < this.#size; start += WINDOW_BYTES) {
      const end = Math.min(start + WINDOW_BYTES + MAX_END_BYTES, this.#size)
      const window = await this.#folder.read(this.#name, start, end)
      for (
        let key = window.indexOf(END_KEY, HEADER_BYTES);
        key !== -1;
        key = window.indexOf(END_KEY, key + 1)
      ) {
        const at = key - HEADER_BYTES
        if (soundEntry(window.subarray(at, at + MAX_END_BYTES), start + at)) return true
      }
    }
    return false
  }
}
