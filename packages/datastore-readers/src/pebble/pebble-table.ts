import { quote } from '@stowage/datastore-core/internal'
import {
  CHECKSUM_BYTES,
  type Extent,
  extentIn,
  fileNumber,
  MalformedError,
  Reader,
} from '@stowage/datastore-level/internal'
import type { BlockIndex, Rows, Table, ValuePointer } from '../frame/engine.js'
import { Damage, parsing, Unsupported } from '../frame/findings.js'
import type { Folder } from '../frame/folder.js'
import { type Footer, footerIn, MAX_FOOTER_BYTES, SINCE } from './footer.js'
import { INGESTS, RANGE_DELETIONS, RANGE_KEYS } from './kinds.js'
import type { PebbleListedTable } from './manifest-tags.js'
import { columnarRowsIn, indexIn, namedValuesIn, rowsIn, unpack, valueBytesIn } from './table-blocks.js'

export const BYTEWISE = 'leveldb.BytewiseComparator'
const KEY_SCHEMA = /^DefaultKeySchema\(leveldb\.BytewiseComparator,\d+\)$/
const [ONE_LEVEL, TWO_LEVELS] = [0, 2]
const [PROPERTIES, VALUE_INDEX] = ['rocksdb.properties', 'pebble.value_index']
const [VALUE_BYTES, COLLECTORS] = ['rocksdb.raw.value.size', 'rocksdb.property.collectors']
const COLLECTOR_OF_VERSION_4 = 'obsolete-key'
const REFUSED_BLOCKS = new Map([
  ['rocksdb.range_del', RANGE_DELETIONS],
  ['rocksdb.range_del2', RANGE_DELETIONS],
  ['pebble.range_key', RANGE_KEYS],
])

/** What a table says of itself. `blocks` are those that its index of meta blocks names. */
type Description = Footer & { blocks: Map<string, Buffer>; properties: Map<string, Buffer>; levels: number }

export class PebbleTable implements Table {
  readonly name: string
  readonly smallest: string
  readonly largest: string
  readonly #folder: Folder
  readonly #listed: PebbleListedTable

  constructor(folder: Folder, listed: PebbleListedTable) {
    this.name = `${fileNumber(listed.number)}.sst`
    this.smallest = listed.smallest
    this.largest = listed.largest
    this.#folder = folder
    this.#listed = listed
  }

  async open(): Promise<BlockIndex> {
    const table = await this.#describe()
    const isColumnar = table.version >= SINCE.columnarBlocks
    const rowsOf = this.#rowDecoder(table)
    const indexOf = (block: Buffer, levels: number): BlockIndex => {
      const { lastKeys, extents } = indexIn(block, isColumnar)
      return {
        lastKeys,
        starts: extents.map(({ start }) => start),
        ends: extents.map(({ end }) => end + CHECKSUM_BYTES),
        decode: (stored) => (levels > 1 ? indexOf(unpack(stored), levels - 1) : rowsOf(unpack(stored))),
      }
    }
    if (!isColumnar) await this.#checkVersion(table)
    return await this.#parse(table.index, (block) => indexOf(block, table.levels))
  }

  async check(): Promise<void> {
    const { blocks, meta } = await this.#describe()
    const extents = parsing(this.name, meta.start, () =>
      [...blocks.values()].map((handle) => extentIn(new Reader(handle))),
    )
    for (const extent of [...extents, ...(await this.#valueBlocks(blocks.get(VALUE_INDEX)))])
      await this.#parse(extent, () => {})
  }

  async #describe(): Promise<Description> {
    const { size } = this.#listed
    const tail = await this.#folder.read(this.name, size - MAX_FOOTER_BYTES, size)
    const footer = parsing(this.name, size - MAX_FOOTER_BYTES, () => footerIn(tail, size))
    const [blocks, propertiesAt] = await this.#parse(footer.meta, (block) => {
      const blocks = namedValuesIn(block, footer.version >= SINCE.columnarMetaIndex)
      return [blocks, extentIn(new Reader(required(blocks, PROPERTIES)))] as const
    })
    for (const [name, feature] of REFUSED_BLOCKS) if (blocks.has(name)) throw new Unsupported(feature)
    return await this.#parse(propertiesAt, (block) => {
      const properties = namedValuesIn(block, footer.version >= SINCE.columnarProperties)
      const schema = properties.get('pebble.colblk.schema')?.toString()
      if ((schema !== undefined) !== footer.version >= SINCE.columnarBlocks)
        throw new MalformedError('the footer is altered')
      if (schema !== undefined && !KEY_SCHEMA.test(schema))
        throw new Unsupported(`the key schema ${quote(schema)}`)
      const indexType = properties.get('rocksdb.block.based.table.index.type')?.readUInt32LE() ?? ONE_LEVEL
      if (indexType !== ONE_LEVEL && indexType !== TWO_LEVELS)
        throw new Unsupported(`the index of type ${indexType}`)
      return { ...footer, blocks, properties, levels: indexType === TWO_LEVELS ? 2 : 1 }
    })
  }

  #rowDecoder({ version, blocks }: Description): (block: Buffer) => Rows {
    const valueIndex = blocks.get(VALUE_INDEX)
    const find = (handle: Buffer): ValuePointer => this.#pointerTo(handle, valueIndex)
    return (block) => {
      const rows =
        version >= SINCE.columnarBlocks
          ? columnarRowsIn(block, find)
          : rowsIn(block, version >= SINCE.valuePrefixes ? find : undefined)
      // The rows of an ingested table have the sequence number 0, and only the manifest has the real one.
      if (rows.sequences[0] === 0 && this.#listed.lowestSequence) throw new Unsupported(INGESTS)
      return rows
    }
  }

  /** An early footer has no checksum, and with a wrong version each value would gain or lose its first byte. */
  async #checkVersion(table: Description): Promise<void> {
    const hasPrefixes = await this.#hasPrefixes(table)
    if (hasPrefixes !== undefined && hasPrefixes !== table.version >= SINCE.valuePrefixes)
      throw new Damage(`the footer of ${this.name} is altered`)
  }

  /** For the tables that Kubo writes, the properties or the first value tell. `undefined` if there are no values. */
  async #hasPrefixes({ index, levels, blocks, properties }: Description): Promise<boolean | undefined> {
    if (blocks.has(VALUE_INDEX) || properties.get(COLLECTORS)?.includes(COLLECTOR_OF_VERSION_4)) return true
    let bytes = 0
    for await (const extent of this.#blocksUnder(index, levels)) {
      const inBlock = await this.#parse(extent, valueBytesIn)
      if (inBlock === 'unprefixed') return false
      bytes += inBlock
    }
    const unprefixed = parsing(this.name, index.start, () =>
      new Reader(required(properties, VALUE_BYTES)).varint(),
    )
    return bytes === 0 ? undefined : bytes !== unprefixed
  }

  async *#blocksUnder(index: Extent, levels: number): AsyncGenerator<Extent> {
    const { extents } = await this.#parse(index, (block) => indexIn(block, false))
    if (levels === 1) yield* extents
    else for (const extent of extents) yield* this.#blocksUnder(extent, levels - 1)
  }

  /** Only a value that a newer one hides is put in a value block, so these are hardly ever read, and not cached. */
  #pointerTo(handle: Buffer, valueIndex: Buffer | undefined): ValuePointer {
    const fields = new Reader(handle)
    const [size, number, offset] = parsing(
      this.name,
      0,
      () => [fields.varint(), fields.varint(), fields.varint()] as const,
    )
    const read = async (): Promise<Uint8Array> => {
      const extent = (await this.#valueBlocks(valueIndex))[number]
      if (extent === undefined) throw new Damage(`${this.name} lacks the value block ${number}`)
      return await this.#parse(extent, (block) => new Reader(block, offset).take(size))
    }
    return { size, read }
  }

  /** Their index has a number, an offset and a length for each. The widths of those follow the index's position. */
  async #valueBlocks(valueIndex: Buffer | undefined): Promise<Extent[]> {
    if (valueIndex === undefined) return []
    const handle = new Reader(valueIndex)
    return await this.#parse(
      parsing(this.name, 0, () => extentIn(handle)),
      (block) => {
        const widths = [handle.byte(), handle.byte(), handle.byte()]
        const extents: Extent[] = []
        for (const rows = new Reader(block); !rows.done; ) {
          const [, start = 0, length = 0] = widths.map((width) => rows.take(width).readUIntLE(0, width))
          extents.push({ start, end: start + length + 1 })
        }
        return extents
      },
    )
  }

  async #parse<T>({ start, end }: Extent, parse: (block: Buffer) => T): Promise<T> {
    const stored = await this.#folder.read(this.name, start, end + CHECKSUM_BYTES)
    return parsing(this.name, start, () => parse(unpack(stored)))
  }
}

function required(values: Map<string, Buffer>, name: string): Buffer {
  const value = values.get(name)
  if (value === undefined) throw new MalformedError(`${name} is missing`)
  return value
}
