import { LRUCache } from 'lru-cache'
import type { BlockIndex, Purpose, Rows, Table } from './engine.js'
import { parsing } from './findings.js'
import type { Folder } from './folder.js'

const CACHE_BYTES = 64 * 1024 * 1024
/** What a decoded entry takes beside its key, and a block beside its entries, roughly. */
const [ENTRY_BYTES, BLOCK_BYTES] = [64, 512]

export type Block = Rows | BlockIndex

export const isIndex = (block: Block): block is BlockIndex => 'lastKeys' in block

export const idOf = ({ name, checksum = '' }: Table): string => name + checksum

/** Reads and decodes the blocks of tables, and keeps those that were used last. */
export class Blocks {
  readonly #folder: Folder
  readonly #cache = new LRUCache<string, Block>({ maxSize: CACHE_BYTES, sizeCalculation: memoryOf })
  readonly #loading = new Map<string, Promise<Block>>()

  constructor(folder: Folder) {
    this.#folder = folder
  }

  indexOf(table: Table): BlockIndex | Promise<BlockIndex> {
    return this.#cached(idOf(table), () => table.open()) as BlockIndex | Promise<BlockIndex>
  }

  one(table: Table, index: BlockIndex, at: number): Block | Promise<Block> {
    const load = async (): Promise<Block> => (await this.window(table, index, at, at, 'lookup'))[0] as Block
    return this.#cached(blockIdOf(table, index, at), load)
  }

  cachedIndexOf(table: Table): Block | undefined {
    return this.#cache.get(idOf(table))
  }

  cachedOne(table: Table, index: BlockIndex, at: number): Block | undefined {
    return this.#cache.get(blockIdOf(table, index, at))
  }

  /** Neighbouring blocks, in one read. They stay out of the cache, which a long scan would only empty. */
  async window(
    table: Table,
    index: BlockIndex,
    first: number,
    last: number,
    purpose: Purpose = 'scan',
  ): Promise<Block[]> {
    const from = index.starts[first] as number
    const bytes = await this.#folder.read(table.name, from, index.ends[last] as number)
    return Array.from({ length: last - first + 1 }, (_, offset) => {
      const at = first + offset
      const [start, end] = [index.starts[at] as number, index.ends[at] as number]
      return parsing(table.name, start, () =>
        index.decode(bytes.subarray(start - from, end - from), at, purpose),
      )
    })
  }

  #cached(id: string, load: () => Promise<Block>): Block | Promise<Block> {
    const known = this.#cache.get(id) ?? this.#loading.get(id)
    if (known !== undefined) return known
    const loading = load()
      .then((block) => {
        this.#cache.set(id, block)
        return block
      })
      .finally(() => this.#loading.delete(id))
    this.#loading.set(id, loading)
    return loading
  }
}

function blockIdOf(table: Table, index: BlockIndex, at: number): string {
  return `${idOf(table)}/${index.starts[at]}`
}

function memoryOf(block: Block): number {
  const [keys, bytes] = isIndex(block) ? [block.lastKeys, 0] : [block.keys, block.bytes]
  return keys.reduce((sum, key) => sum + key.length + ENTRY_BYTES, bytes + BLOCK_BYTES)
}
