import { type FileHandle, open } from 'node:fs/promises'
import { Checksum, checksumOf, Reader, uncompress } from './encoding.js'

// A table is a row of blocks, each followed by its compression (1 byte) and a checksum (4). The blocks of data come
// first. A footer gives the positions of two index blocks, whose values are the positions of all the others.

const FOOTER_BYTES = 48
const CHECKSUM_BYTES = 4
const MAGIC = 0xdb4775248b80fb57n
const SNAPPY = 1
/** How much is read at once, and so how much is summed between two turns of the event loop. */
const WINDOW_BYTES = 512 * 1024

/** Where a block lies, with its compression byte. Its checksum begins at `end`. */
type Extent = { start: number; end: number }
export type BlockEntry = { key: Buffer; value: Buffer }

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

/** The entries of each block of data that passes its checksum. Without an index, those before the first damage. */
export async function* soundBlocksOf(path: string): AsyncGenerator<BlockEntry[]> {
  const file = await open(path)
  try {
    const table = new Table(file, (await file.stat()).size)
    const extents = await table.listedIn('data')
    for (const extent of extents ?? []) yield (await table.entriesAt(extent)) ?? []
    if (extents !== undefined) return
    for (
      let at = await table.blockFrom(0);
      at !== undefined;
      at = await table.blockFrom(at.end + CHECKSUM_BYTES)
    ) {
      const entries = await table.entriesAt(at)
      // The data is followed by a filter, which has no entries, or else by an empty index of filters.
      if (!entries?.length) return
      yield entries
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
    if (footer.length < FOOTER_BYTES || footer.readBigUInt64LE(FOOTER_BYTES - 8) !== MAGIC) return undefined
    const handles = new Reader(footer)
    const extents = { meta: extentIn(handles), data: extentIn(handles) }
    return (await this.entriesAt(extents[index]))?.map(({ value }) => extentIn(new Reader(value)))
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
  async entriesAt({ start, end }: Extent): Promise<BlockEntry[] | undefined> {
    if (!(end + CHECKSUM_BYTES <= this.#size)) return undefined
    const bytes = await this.#read(start, end + CHECKSUM_BYTES)
    if (bytes.length < end + CHECKSUM_BYTES - start) return undefined
    const block = bytes.subarray(0, -CHECKSUM_BYTES)
    return checksumOf(block) === bytes.readUInt32LE(block.length) ? entriesIn(block) : undefined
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

function extentIn(handle: Reader): Extent {
  const start = handle.varint()
  return { start, end: start + handle.varint() + 1 }
}

/** A block ends with a list of offsets and their count. A filter does not, and gives no entries. */
function entriesIn(stored: Buffer): BlockEntry[] | undefined {
  const block = stored.at(-1) === SNAPPY ? uncompress(stored.subarray(0, -1)) : stored.subarray(0, -1)
  if (block === undefined) return undefined
  const offsets = block.readUInt32LE(block.length - 4)
  const reader = new Reader(block.subarray(0, Math.max(0, block.length - 4 * (offsets + 1))))
  const entries: BlockEntry[] = []
  for (let key = Buffer.alloc(0); !reader.done; ) {
    const [sharedBytes, ownBytes, valueBytes] = [reader.varint(), reader.varint(), reader.varint()]
    key = Buffer.concat([key.subarray(0, sharedBytes), reader.take(ownBytes)])
    entries.push({ key, value: reader.take(valueBytes) })
  }
  return entries
}
