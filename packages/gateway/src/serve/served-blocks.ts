import { type BlockFormats, type BlockSource, DamagedBlockError } from '@stowage/dag'
import { BlockReader, isInline } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'
import type { PlainRequest } from '../plain.js'
import { allowFreeing } from './freeing.js'
import type { Settings } from './options.js'
import type { ReadGate } from './read-gate.js'
import { Refusal } from './refusal.js'

/** A block that is absent or not kept. */
export class MissingBlock extends Refusal {
  constructor(cid: CID) {
    super(404, `This gateway does not have the block ${cid}.`)
  }
}

/** The one way by which a request reads blocks. Each is checked against its hash, and must be one that is served. */
export class ServedBlocks implements BlockSource {
  readonly hashOnRead = true
  readonly formats: BlockFormats
  readonly #settings: Settings
  readonly #reads: ReadGate
  readonly #request: PlainRequest
  readonly #options: { signal: AbortSignal }
  #blocks: BlockReader

  constructor(settings: Settings, reads: ReadGate, request: PlainRequest) {
    this.formats = settings.blocks.formats
    this.#settings = settings
    this.#reads = reads
    this.#request = request
    this.#options = { signal: request.signal }
    this.#blocks = settings.blocks
  }

  /** Comes before any read, where the blocks that are served depend on the root. */
  async enter(root: CID): Promise<void> {
    const source = await this.#settings.blocksUnder?.(root, this.#request)
    if (source !== undefined) this.#blocks = new BlockReader(source)
  }

  async get(cid: CID): Promise<Uint8Array> {
    const [blocks, { isKept }] = [this.#blocks, this.#settings]
    if (isKept !== undefined && !(await this.has(cid))) throw new MissingBlock(cid)
    const bytes = await this.#reads.run(() => blocks.find(cid, this.#options))
    if (bytes === undefined) throw new MissingBlock(cid)
    if (this.#settings.freesBlocks) allowFreeing(bytes)
    if (blocks.hashOnRead || (await this.formats.check(cid, bytes))) return bytes
    throw new DamagedBlockError(
      `Block ${cid} in ${blocks.label} is damaged: its bytes have another hash. Put it again to repair it.`,
    )
  }

  /** Absence is looked for first, because it costs less to learn than that no pin keeps a block. */
  async has(cid: CID): Promise<boolean> {
    const [blocks, { isKept }] = [this.#blocks, this.#settings]
    if (isInline(cid)) return true
    return (await blocks.has(cid, this.#options)) && ((await isKept?.(cid, this.#options.signal)) ?? true)
  }
}
