import { BLOCK_BYTES, checksumOf, type Fragment } from '@stowage/datastore-level/internal'
import type { ValuePointer } from './engine.js'
import { Damage, parsing } from './findings.js'
import type { Folder } from './folder.js'

const MAX_WINDOW_BYTES = 32 * BLOCK_BYTES
const NOTHING = Buffer.alloc(0)

/** How a log of 32 KiB blocks frames the fragments of its records. */
export interface Framing {
  /**
   * The data of a fragment is a part of `block`. Nothing further in the file belongs to the log after `'closed'`, which
   * is the writer's mark, or after `'stale'`, which is what an earlier log has left.
   */
  fragmentsIn(block: Buffer, from: number): Iterable<Fragment | 'closed' | 'stale'>
  /** Whether the unsound fragment at this place is damage, even with no record after it. */
  wasAltered(block: Buffer, at: number): boolean
  /** Whether a sound fragment shows the unsound one before it to be damage. By default, one that starts a record does. */
  showsDamage?(block: Buffer, at: number, torn: Torn): boolean
  /** If no fragment has been begun at this place of an unsound one, the bytes that beginning one would change. */
  unwrittenAt?(block: Buffer, at: number): Buffer | undefined
}

/** An unsound fragment: its place in its block, and its position in the file. */
export type Torn = { block: Buffer; at: number; position: number }

/** How the part of a log that has been read ends: with the writer's mark, with a sound fragment, or with other bytes. */
export type LogEnd = 'closed' | 'whole' | 'torn'

export interface LogRecord {
  bytes: Buffer
  /** Takes a subarray of `bytes`, and gives what can read it from the file again. */
  pointerTo(part: Buffer): ValuePointer
}

/** A sound fragment, with the position of its data in the file. */
type Part = { data: Buffer; position: number; headerBytes: number }

/** Follows a log or a manifest of LevelDB's kind as it grows. */
export class RecordLog {
  readonly name: string
  readonly #folder: Folder
  readonly #framing: Framing
  /** The end of the last fragment that has been taken. */
  #position = 0
  /** What has been read of a record that is not whole yet. */
  #parts: Part[] = []
  /** What an earlier log has left where the next fragment will be. While it stays, nothing is new. */
  #unwritten: { position: number; bytes: Buffer } | undefined

  constructor(folder: Folder, name: string, framing: Framing) {
    this.#folder = folder
    this.name = name
    this.#framing = framing
  }

  /** Hands over the records that are new since the last call. One whose `apply` throws comes again. */
  async readNew(apply: (record: LogRecord) => void): Promise<LogEnd> {
    const { position, bytes } = this.#unwritten ?? { position: this.#position, bytes: NOTHING }
    if (bytes.equals(await this.#folder.peek(this.name, position, position + (bytes.length || 1))))
      return this.#unwritten ? 'torn' : 'whole'
    this.#unwritten = undefined
    const { end, torn } = await this.#readOn(apply)
    const unwritten = torn && this.#framing.unwrittenAt?.(torn.block, torn.at)
    if (unwritten) this.#unwritten = { position: torn.position, bytes: Buffer.from(unwritten) }
    return torn ? 'torn' : end
  }

  async #readOn(apply: (record: LogRecord) => void): Promise<{ end: LogEnd; torn: Torn | undefined }> {
    let torn: Torn | undefined
    let start = this.#position - (this.#position % BLOCK_BYTES)
    for (let length = BLOCK_BYTES; ; start += length, length = Math.min(2 * length, MAX_WINDOW_BYTES)) {
      const window = await this.#folder.readUpTo(this.name, start, start + length)
      if (start + window.length < this.#position) throw new Damage(`${this.name} has become shorter`)
      for (let offset = 0; offset < window.length; offset += BLOCK_BYTES) {
        const block = window.subarray(offset, offset + BLOCK_BYTES)
        const blockStart = start + offset
        for (const fragment of this.#framing.fragmentsIn(block, Math.max(0, this.#position - blockStart))) {
          if (typeof fragment === 'string') return { end: fragment === 'closed' ? fragment : 'torn', torn }
          const { at, data, startsRecord } = fragment
          if (data === undefined) {
            if (torn === undefined && this.#framing.wasAltered(block, at)) throw this.#damage(blockStart + at)
            torn ??= { block, at, position: blockStart + at }
          } else if (torn === undefined) {
            const dataAt = data.byteOffset - block.byteOffset
            this.#take({ data, position: blockStart + dataAt, headerBytes: dataAt - at }, fragment, apply)
          }
          // Only the last record can be torn.
          else if (this.#framing.showsDamage?.(block, at, torn) ?? startsRecord) {
            if (await this.#hasChanged(torn)) return { end: 'torn', torn }
            throw this.#damage(torn.position)
          }
        }
      }
      // What a writer appends after this read would seem to follow a torn record.
      if (window.length < length) return { end: 'whole', torn }
    }
  }

  /** A writer that overwrites an earlier log can overtake a read, and what it writes then seems to follow a gap. */
  async #hasChanged({ block, at, position }: Torn): Promise<boolean> {
    const seen = block.subarray(at)
    return !seen.equals(await this.#folder.readUpTo(this.name, position, position + seen.length))
  }

  #take(part: Part, { startsRecord, endsRecord }: Fragment, apply: (record: LogRecord) => void): void {
    if (startsRecord !== (this.#parts.length === 0)) throw this.#damage(part.position - part.headerBytes)
    if (endsRecord) {
      const parts = [...this.#parts, part]
      parsing(this.name, (parts[0] as Part).position, () => apply(this.#recordOf(parts)))
      this.#parts = []
    } else this.#parts.push(part)
    this.#position = part.position + part.data.length
  }

  #recordOf(parts: Part[]): LogRecord {
    const first = parts[0] as Part
    const bytes = parts.length === 1 ? first.data : Buffer.concat(parts.map(({ data }) => data))
    const pointerTo = (value: Buffer): ValuePointer => {
      const position = advance(first.position, value.byteOffset - bytes.byteOffset, first.headerBytes)
      return new ValueInLog(this.#folder, this.name, position, first.headerBytes, value)
    }
    return { bytes, pointerTo }
  }

  #damage(position: number): Damage {
    return new Damage(`${this.name} has a damaged record at byte ${position}`)
  }
}

/** The position after so many bytes of a record, which goes on behind a header in each new block. */
function advance(position: number, bytes: number, headerBytes: number): number {
  const room = (BLOCK_BYTES - (position % BLOCK_BYTES)) % BLOCK_BYTES
  return position + bytes + headerBytes * Math.ceil(Math.max(0, bytes - room) / (BLOCK_BYTES - headerBytes))
}

/** It has a checksum of its own, so that it can be read without the rest of its record. */
class ValueInLog implements ValuePointer {
  readonly size: number
  readonly #folder: Folder
  readonly #name: string
  readonly #position: number
  readonly #headerBytes: number
  readonly #checksum: number

  constructor(folder: Folder, name: string, position: number, headerBytes: number, value: Buffer) {
    this.size = value.length
    this.#folder = folder
    this.#name = name
    this.#position = position
    this.#headerBytes = headerBytes
    this.#checksum = checksumOf(value) | 0
  }

  async read(): Promise<Uint8Array> {
    const start = this.#position
    const bytes = await this.#folder.read(this.#name, start, advance(start, this.size, this.#headerBytes))
    let filled = (BLOCK_BYTES - (start % BLOCK_BYTES)) % BLOCK_BYTES
    for (let block = filled; block < bytes.length; block += BLOCK_BYTES)
      filled += bytes.copy(bytes, filled, block + this.#headerBytes, block + BLOCK_BYTES)
    const value = bytes.subarray(0, this.size)
    if ((checksumOf(value) | 0) === this.#checksum) return value
    throw new Damage(`${this.#name} has a damaged value at byte ${start}`)
  }
}
