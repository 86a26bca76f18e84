import { type FileHandle, open } from 'node:fs/promises'
import { Checksum, unlessMalformed } from './encoding.js'
import {
  type BlockEntries,
  CHECKSUM_BYTES,
  contentsOf,
  type Extent,
  entriesIn,
  extentsIn,
  FOOTER_BYTES,
  indexesIn,
  SNAPPY,
} from './table-format.js'

/** How much is read at once, and so how much is summed between two turns of the event loop. */
const WINDOW_BYTES = 512 * 1024

export type SoundBlock = { block: Buffer; entries: BlockEntries }

/** Whether every block passes its checksum. The `level` package never has LevelDB look at these. */
export async function isSoundTable(path: string, size: number, signal?: AbortSignal): Promise<boolean> {
  const file = await open(path)
  try {
    const table = new Table(file, size, signal)
    for (const index of ['meta', 'data'] as const) {
      const extents = await table.listedIn(index)
      if (extents === undefined) return false
      for (const extent of extents) if (!(await table.isSound(extent))) return false
    }
    return true
  } finally {
    await file.close()
  }
}

/** Each block of data that passes its checksum. Without an index, those before the first damage. */
export async function* soundBlocksOf(path: string): AsyncGenerator<SoundBlock> {
  const file = await open(path)
  try {
    const table = new Table(file, (await file.stat()).size)
    const extents = await table.listedIn('data')
    for (const extent of extents ?? []) {
      const sound = await table.blockAt(extent)
      if (sound !== undefined) yield sound
    }
    if (extents !== undefined) return
    for (
      let at = await table.blockFrom(0);
      at !== undefined;
      at = await table.blockFrom(at.end + CHECKSUM_BYTES)
    ) {
      const sound = await table.blockAt(at)
      // The data is followed by a filter, which has no entries, or else by an empty index of filters.
      if (!sound?.entries.keys.length) return
      yield sound
    }
  } finally {
    await file.close()
  }
}

class Table {
  readonly #file: FileHandle
  readonly #size: number
  readonly #signal: AbortSignal | undefined
  #window: Buffer = Buffer.alloc(0)
  #windowStart = 0

  constructor(file: FileHandle, size: number, signal?: AbortSignal) {
    this.#file = file
    this.#size = size
    this.#signal = signal
  }

  /** The blocks that an index lists, or `undefined` if it or the footer is damaged. */
  async listedIn(index: 'meta' | 'data'): Promise<Extent[] | undefined> {
    const footer = await this.#read(Math.max(0, this.#size - FOOTER_BYTES), this.#size)
    const extent = unlessMalformed(() => indexesIn(footer)[index])
    const sound = extent && (await this.blockAt(extent, 'plain'))
    return sound && unlessMalformed(() => extentsIn(sound.block, sound.entries))
  }

  async isSound({ start, end }: Extent): Promise<boolean> {
    if (!(end + CHECKSUM_BYTES <= this.#size)) return false
    const sum = new Checksum()
    for (let at = start; at < end; at += WINDOW_BYTES)
      sum.add(await this.#read(at, Math.min(end, at + WINDOW_BYTES)))
    const stored = await this.#read(end, end + CHECKSUM_BYTES)
    return stored.length === CHECKSUM_BYTES && stored.readUInt32LE() === sum.value
  }

  /** `undefined` if the block is damaged. */
  async blockAt({ start, end }: Extent, keys?: 'plain'): Promise<SoundBlock | undefined> {
    if (!(end + CHECKSUM_BYTES <= this.#size)) return undefined
    const bytes = await this.#read(start, end + CHECKSUM_BYTES)
    if (bytes.length < end + CHECKSUM_BYTES - start) return undefined
    return unlessMalformed(() => {
      const block = contentsOf(bytes)
      return block && { block, entries: entriesIn(block, keys) }
    })
  }

  /** Finds the end of the block that begins here: a compression byte, and then the checksum of all so far. */
  async blockFrom(start: number): Promise<Extent | undefined> {
    const sum = new Checksum()
    for (let from = start; ; ) {
      const bytes = await this.#read(from, Math.min(this.#size, from + 8192))
      const usable = bytes.length - CHECKSUM_BYTES
      if (usable <= 0) return undefined
      let summed = 0
      for (let at = 0; at < usable; at++) {
        if ((bytes[at] as number) > SNAPPY) continue
        sum.add(bytes.subarray(summed, at + 1))
        summed = at + 1
        if (sum.value === bytes.readUInt32LE(summed)) return { start, end: from + summed }
      }
      sum.add(bytes.subarray(summed, usable))
      from += usable
    }
  }

  /** Gives fewer bytes where the file ends. */
  async #read(start: number, end: number): Promise<Buffer> {
    if (start < this.#windowStart || end > this.#windowStart + this.#window.length) {
      this.#signal?.throwIfAborted()
      const buffer = Buffer.allocUnsafe(Math.max(end - start, Math.min(WINDOW_BYTES, this.#size - start)))
      const { bytesRead } = await this.#file.read(buffer, 0, buffer.length, start)
      this.#window = buffer.subarray(0, bytesRead)
      this.#windowStart = start
    }
    return this.#window.subarray(start - this.#windowStart, end - this.#windowStart)
  }
}
