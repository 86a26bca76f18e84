// A table has its blocks, the end of each, their number, a filter, and the filter's length. Numbers are big-endian.
import { createHash } from 'node:crypto'
import type { BlockIndex, Purpose, Table, ValuePointer } from '../frame/engine.js'
import { Damage, parsing } from '../frame/findings.js'
import { type Folder, WINDOW_BYTES } from '../frame/folder.js'
import { fileName, splitKey } from './entries.js'
import type { ListedTable } from './manifest.js'
import { ENTRY_HEADER_BYTES, firstKeyEnd, firstKeyOf, lastKeyOf, rowsIn } from './table-blocks.js'
import type { ValueLog } from './value-log.js'

/** 100 entries whose keys and values are as long as their lengths of 16 bits allow, and the last one. */
const MAX_BLOCK_BYTES = 101 * (ENTRY_HEADER_BYTES + 2 * 0xffff)
/** Most keys are shorter, so one read gets a header and its key. */
const KEY_BYTES = 256
/** To read past this much takes about as long as one more read. */
const NEAR_BYTES = 64 * 1024

/**
 * Verifies a table, and finds its range of keys. `undefined` if it has none. The manifest does not have that range,
 * and a damaged one would hide keys, so the checksum cannot wait until the table is first read.
 */
export async function loadTable(
  folder: Folder,
  log: ValueLog,
  { id, sha256 }: ListedTable,
): Promise<Table | undefined> {
  const name = fileName(id, 'sst')
  // After a restart, badger can give a new table the number of a deleted one.
  await folder.forget(name)
  const size = await folder.sizeOf(name)
  if (size === undefined) throw new Damage(`the table ${name} is missing`)
  if (sha256 !== '' && sha256 !== (await sha256Of(folder, name, size)))
    throw new Damage(`the table ${name} does not match its checksum`)

  const { starts, ends } = await blocksOf(folder, name, size)
  const lastStart = starts.at(-1) as number
  const lastBlock = await folder.read(name, lastStart, ends.at(-1) as number)
  const largest = parsing(name, lastStart, () => lastKeyOf(lastBlock))
  if (largest === undefined) {
    if (starts.length > 1) throw new Damage(`the last block of ${name} is empty`)
    return undefined
  }
  const [smallest] = await firstKeysOf(folder, name, [0])
  return new BadgerTable(folder, log, { name, size, checksum: sha256, smallest: smallest as string, largest })
}

type Facts = { name: string; size: number; checksum: string; smallest: string; largest: string }

class BadgerTable implements Table {
  readonly name: string
  readonly checksum: string
  readonly smallest: string
  readonly largest: string
  readonly #folder: Folder
  readonly #log: ValueLog
  readonly #size: number

  constructor(folder: Folder, log: ValueLog, { name, size, checksum, smallest, largest }: Facts) {
    this.name = name
    this.checksum = checksum
    this.smallest = smallest
    this.largest = largest
    this.#folder = folder
    this.#log = log
    this.#size = size
  }

  async open(): Promise<BlockIndex> {
    const { starts, ends } = await blocksOf(this.#folder, this.name, this.#size)
    const lastKeys = [...(await firstKeysOf(this.#folder, this.name, starts.slice(1))), this.largest]
    if (lastKeys.some((key, at) => key < (lastKeys[at - 1] ?? this.smallest)))
      throw new Damage(`the blocks of ${this.name} are out of order`)
    const decode = (block: Buffer, at: number, purpose: Purpose) =>
      rowsIn(
        block,
        purpose,
        this.#log,
        (start, end) =>
          new ValueInTable(this.#folder, this.name, (starts[at] as number) + start, end - start),
      )
    return { lastKeys, starts, ends, decode }
  }
}

class ValueInTable implements ValuePointer {
  readonly size: number
  readonly #folder: Folder
  readonly #name: string
  readonly #start: number

  constructor(folder: Folder, name: string, start: number, size: number) {
    this.size = size
    this.#folder = folder
    this.#name = name
    this.#start = start
  }

  read(): Promise<Uint8Array> {
    return this.#folder.read(this.#name, this.#start, this.#start + this.size)
  }
}

async function sha256Of(folder: Folder, name: string, size: number): Promise<string> {
  const hash = createHash('sha256')
  for await (const window of folder.windows(name, 0, size)) hash.update(window)
  return hash.digest('hex')
}

/** There is at least one. */
async function blocksOf(
  folder: Folder,
  name: string,
  size: number,
): Promise<{ starts: number[]; ends: number[] }> {
  const numberBefore = async (end: number) => (await folder.read(name, end - 4, end)).readUInt32BE()
  const countEnd = size - 4 - (await numberBefore(size))
  const count = await numberBefore(countEnd)
  const indexStart = countEnd - 4 - 4 * count
  const index = await folder.read(name, indexStart, countEnd - 4)
  const [starts, ends]: [number[], number[]] = [[], []]
  const malformed = () => new Damage(`the index of ${name} is malformed`)
  for (let at = 0; at < index.length; at += 4) {
    const [start, end] = [ends.at(-1) ?? 0, index.readUInt32BE(at)]
    if (end - start < ENTRY_HEADER_BYTES || end - start > MAX_BLOCK_BYTES) throw malformed()
    starts.push(start)
    ends.push(end)
  }
  if (ends.at(-1) !== indexStart) throw malformed()
  return { starts, ends }
}

/** The index has no keys, so they are read from the blocks. Blocks that lie close together share a read. */
async function firstKeysOf(folder: Folder, name: string, starts: number[]): Promise<string[]> {
  const keys: string[] = []
  while (keys.length < starts.length) {
    const from = starts[keys.length] as number
    let end = keys.length + 1
    const isNear = (start = Infinity) =>
      start - from < WINDOW_BYTES && start - (starts[end - 1] as number) < NEAR_BYTES
    while (isNear(starts[end])) end++
    const window = await folder.readUpTo(name, from, (starts[end - 1] as number) + KEY_BYTES)
    for (const start of starts.slice(keys.length, end)) {
      let block = window.subarray(start - from)
      const length = parsing(name, start, () => firstKeyEnd(block))
      if (length > block.length) block = await folder.read(name, start, start + length)
      keys.push(parsing(name, start, () => splitKey(firstKeyOf(block)).key))
    }
  }
  return keys
}
