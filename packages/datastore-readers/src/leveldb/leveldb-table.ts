import {
  CHECKSUM_BYTES,
  contentsOf,
  DELETE,
  type Extent,
  entriesIn,
  extentsIn,
  FOOTER_BYTES,
  indexesIn,
  type ListedTable,
  MalformedError,
  PUT,
} from '@stowage/datastore-level/internal'
import type { BlockIndex, Rows, Table } from '../frame/engine.js'
import { parsing, Unsupported } from '../frame/findings.js'
import type { Folder } from '../frame/folder.js'

export class LevelDbTable implements Table {
  readonly name: string
  readonly smallest: string
  readonly largest: string
  readonly #folder: Folder
  readonly #size: number

  constructor(folder: Folder, name: string, { smallest, largest, size }: ListedTable) {
    this.name = name
    this.smallest = smallest
    this.largest = largest
    this.#folder = folder
    this.#size = size
  }

  async open(): Promise<BlockIndex> {
    return await this.#parse((await this.#indexes()).data, (block) => {
      const entries = entriesIn(block)
      const extents = extentsIn(block, entries)
      return {
        lastKeys: entries.keys,
        starts: extents.map(({ start }) => start),
        ends: extents.map(({ end }) => end + CHECKSUM_BYTES),
        decode: rowsIn,
      }
    })
  }

  async check(): Promise<void> {
    const { meta } = await this.#indexes()
    const filters = await this.#parse(meta, (block) => extentsIn(block, entriesIn(block, 'plain')))
    for (const filter of filters) await this.#parse(filter, () => {})
  }

  async #indexes(): Promise<{ meta: Extent; data: Extent }> {
    const start = this.#size - FOOTER_BYTES
    const footer = await this.#folder.read(this.name, start, this.#size)
    return parsing(this.name, start, () => {
      const { meta, data } = indexesIn(footer)
      // The footer has no checksum, and an altered one could name some other sound block.
      if (meta.end + CHECKSUM_BYTES !== data.start || data.end + CHECKSUM_BYTES !== start)
        throw new MalformedError('the footer is altered')
      return { meta, data }
    })
  }

  async #parse<T>({ start, end }: Extent, parse: (block: Buffer) => T): Promise<T> {
    const stored = await this.#folder.read(this.name, start, end + CHECKSUM_BYTES)
    return parsing(this.name, start, () => parse(unpack(stored)))
  }
}

function unpack(stored: Buffer): Buffer {
  const block = contentsOf(stored)
  if (block !== undefined) return block
  const type = stored.at(-1 - CHECKSUM_BYTES)
  throw new Unsupported(type === 2 ? 'zstd compression' : `the compression of type ${type}`)
}

function rowsIn(stored: Buffer): Rows {
  const block = unpack(stored)
  const { keys, sequences, kinds, valueStarts, valueEnds } = entriesIn(block)
  const unknown = kinds.find((kind) => kind !== PUT && kind !== DELETE)
  if (unknown !== undefined) throw new MalformedError(`a write is of the unknown kind ${unknown}`)
  return {
    keys,
    sequences,
    bytes: block.length,
    isDelete: (at) => kinds[at] === DELETE,
    valueAt: (at) => block.subarray(valueStarts[at], valueEnds[at]),
  }
}
